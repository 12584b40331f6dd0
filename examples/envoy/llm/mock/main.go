// Command mock stands in for a language model, and for the service that issues its users' JWTs.
// It gives a token to anyone who asks, so it is only for trying the example.
package main

import (
	"flag"
	"log"
	"net/http"
	"time"
)

func main() {
	addr := flag.String("addr", "127.0.0.1:10001", "address to listen on")
	flag.Parse()

	routes := http.NewServeMux()
	routes.HandleFunc("GET /jwks.json", serveKeys)
	routes.HandleFunc("GET /token", serveToken)
	routes.HandleFunc("POST /v1/chat/completions", serveCompletion)
	server := &http.Server{Addr: *addr, Handler: routes, ReadHeaderTimeout: time.Minute}
	log.Fatal(server.ListenAndServe())
}
