"""A session with no sockets and a clock that moves only when told to."""

from collections import deque

import hpack
import hyperframe.frame

from gatepass.tunnel import frames
from gatepass.tunnel.headers import read_request, read_response
from gatepass.tunnel.session import Session
from gatepass.tunnel.windows import Budget
from tests.support.tunnel import Collector

CONNECT = [(":method", "CONNECT"), (":authority", "a.test:443")]
GREETING = frames.PREFACE + frames.settings({})


def headers(stream_id, fields=CONNECT, flags=frames.END_HEADERS):
    return frames.frame(frames.HEADERS, flags, stream_id, hpack.Encoder().encode(fields))


def data(stream_id, payload, flags=0):
    return frames.frame(frames.DATA, flags, stream_id, payload)


def parse(output):
    """Frames, as a parser other than ours reads them."""
    view, found = memoryview(bytes(output).removeprefix(frames.PREFACE)), []
    while view:
        frame, size = hyperframe.frame.Frame.parse_frame_header(view[:9])
        frame.parse_body(view[9 : 9 + size])
        found.append(frame)
        view = view[9 + size :]
    return found


class Timer:
    def __init__(self, due, callback):
        self.due, self.callback = due, callback

    def cancel(self):
        self.callback = None


class Endpoint:
    """The host and the clock of one session. As a server it accepts all, unless told not to."""

    def __init__(self, *, is_client=False, budget=None, accepts=True):
        self.now, self._ready, self._timers = 0.0, deque(), []
        self.output = bytearray()
        self.collectors, self.finished = {}, []
        self.ended, self.error = False, None
        self.is_client, self._accepts = is_client, accepts
        self.budget = budget or Budget()
        self.session = Session(self, self, is_client=is_client, budget=self.budget)

    def feed(self, *chunks):
        """Receive `chunks`, and return the frames that were sent since the last call."""
        self.session.receive(b"".join(chunks))
        return self.advance(0)

    def advance(self, seconds):
        self.now += seconds
        for timer in [timer for timer in self._timers if timer.due <= self.now]:
            self._timers.remove(timer)
            if timer.callback:
                timer.callback()
        self.run()
        sent = parse(self.output)
        self.output.clear()
        return sent

    def run(self):
        while self._ready:
            self._ready.popleft()()

    def request(self):
        stream = self.session.request(CONNECT)
        self.collectors[stream.id] = Collector(stream)
        return self.collectors[stream.id]

    def time(self):
        return self.now

    def call_soon(self, callback):
        self._ready.append(callback)

    def call_later(self, delay, callback):
        self._timers.append(Timer(self.now + delay, callback))
        return self._timers[-1]

    def write(self, batch):
        self.output += batch

    def established(self):
        pass

    def head_received(self, stream, fields):
        if self.is_client:
            stream.on_answer(is_tunnel=read_response(fields).status == 200)
            return
        read_request(fields)
        self.collectors[stream.id] = Collector(stream)
        if self._accepts:
            self.session.respond(stream, 200, [])

    def stream_finished(self, stream):
        self.finished.append(stream.id)

    def session_ended(self, error):
        self.ended, self.error = True, error


def serving(*stream_ids, **options):
    """A server that has greeted its client, and has these streams open."""
    server = Endpoint(**options)
    server.feed(GREETING, *map(headers, stream_ids))
    return server
