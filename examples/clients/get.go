// Fetches a URL with net/http, through the sidecar's proxy or a relay's socket.
//
//	HTTP_PROXY=http://127.0.0.1:3128 go run get.go -on-behalf-of user:alice URL
//	go run get.go -socket /run/gatepass/relay.sock URL
package main

import (
	"context"
	"flag"
	"io"
	"log"
	"net"
	"net/http"
	"net/url"
	"os"
)

func main() {
	log.SetFlags(0)
	socket := flag.String("socket", "", "a relay's socket, in place of HTTP_PROXY and HTTPS_PROXY")
	backend := flag.String("backend", "", "one of a connector's backends")
	subject := flag.String("on-behalf-of", "", "whom to act for")
	flag.Parse()

	choices := http.Header{"Gatepass-Timeout-Ms": {"30000"}}
	if *backend != "" {
		choices.Set("Gatepass-Backend", url.PathEscape(*backend))
	}
	if *subject != "" {
		choices.Set("Gatepass-On-Behalf-Of", url.PathEscape(*subject))
	}

	// An https URL has its choices on the CONNECT, and an http URL on the request.
	transport := &http.Transport{Proxy: http.ProxyFromEnvironment, ProxyConnectHeader: choices}
	if *socket != "" {
		transport.Proxy = http.ProxyURL(&url.URL{Scheme: "http", Host: "relay"})
		transport.DialContext = func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", *socket)
		}
	}
	request, err := http.NewRequest(http.MethodGet, flag.Arg(0), nil)
	if err != nil {
		log.Fatal(err)
	}
	if request.URL.Scheme == "http" {
		request.Header = choices.Clone()
	}

	// A redirect may change the scheme, and the choices would then be lost or shown to the server.
	stop := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	response, err := (&http.Client{Transport: transport, CheckRedirect: stop}).Do(request)
	if err != nil {
		log.Fatal(err)
	}
	defer response.Body.Close()
	if reason := response.Header.Get("Gatepass-Reason"); reason != "" {
		log.Fatalf("refused: %d %s", response.StatusCode, reason)
	}
	if _, err := io.Copy(os.Stdout, response.Body); err != nil {
		log.Fatal(err)
	}
}
