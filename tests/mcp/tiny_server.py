"""A stdio server that starts at once, and misbehaves on request."""

import json
import os
import signal
import subprocess
import sys
import time


def say(**message):
    print(json.dumps({"jsonrpc": "2.0", **message}), flush=True)


print("a banner, which is no JSON", flush=True)
held, cancelled, is_stubborn = [], [], False
for line in sys.stdin:
    message = json.loads(line)
    method, params = message.get("method"), message.get("params", {})
    tool, result = params.get("name"), {"pid": os.getpid(), "cancelled": cancelled}
    if method == "notifications/cancelled":
        cancelled.append(params["requestId"])
    if "id" not in message:
        continue
    if method == "initialize":
        result["protocolVersion"] = "2025-11-25"
    elif method == "subscriptions/listen":
        meta = {"io.modelcontextprotocol/subscriptionId": message["id"]}
        say(method="notifications/subscriptions/acknowledged", params={"_meta": meta})
        continue
    elif tool == "crash":
        os._exit(3)
    elif tool == "hold":
        held.append(message)
        token = params["_meta"]["progressToken"]
        say(method="notifications/progress", params={"progressToken": token, "progress": 1})
        continue
    elif tool == "release":
        for each in held:
            say(id=each["id"], result=each["params"]["arguments"])
    elif tool == "stubborn":
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        is_stubborn, result["child"] = True, subprocess.Popen(["sleep", "60"]).pid
    elif tool == "surroundings":
        result |= {"env": dict(os.environ), "argv": sys.argv[1:]}
    elif tool == "large":
        result["text"] = params["arguments"]["text"] * 2
    say(id=message["id"], result=result)
    if tool == "announce":
        say(method="notifications/tools/list_changed")
if is_stubborn:
    time.sleep(60)
