// Filters is a service that runs its users' code on messages. A filter cannot
// reach beyond its message, change it, or run for long.
//
//	go run . &
//	curl -T bpf/words.o localhost:8080/filters/words
//	curl -d 'buy spam now' localhost:8080/filters/words
package main

import (
	"flag"
	"fmt"
	"io"
	"log"
	"net/http"
	"sync"
	"time"

	"github.com/bpfvm/bpfvm"
)

//go:generate clang-19 -target bpfel -O2 -g -Wall -Werror -fdebug-compilation-dir=. -c bpf/words.c -o bpf/words.o
//go:generate llvm-strip-19 -g bpf/words.o

const (
	maxObject  = 1 << 20
	maxMessage = 4 << 10
	budget     = 100_000 // instructions for each message
)

type service struct {
	banned  map[string]bool
	filters sync.Map // of *bpfvm.Program, by name
}

func main() {
	address := flag.String("listen", "localhost:8080", "the address to serve on")
	flag.Parse()
	s := &service{banned: map[string]bool{"spam": true, "scam": true}}
	server := &http.Server{Addr: *address, Handler: s.handler(), ReadTimeout: 10 * time.Second}
	log.Fatal(server.ListenAndServe())
}

func (s *service) handler() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("PUT /filters/{name}", http.MaxBytesHandler(http.HandlerFunc(s.upload), maxObject))
	mux.Handle("POST /filters/{name}", http.MaxBytesHandler(http.HandlerFunc(s.check), maxMessage))
	return mux
}

// isBanned is the one thing that filters may ask of the service.
func (s *service) isBanned(call *bpfvm.Call) (uint64, error) {
	word, err := call.Readable(call.Arg(0), call.Arg(1))
	if err != nil {
		return 0, err
	}
	// The filter pays for the look-up, so that it cannot buy unbounded work.
	if err := call.Charge(uint64(len(word))); err != nil || !s.banned[string(word)] {
		return 0, err
	}
	return 1, nil
}

func (s *service) compile(object io.Reader) (*bpfvm.Program, error) {
	elf, err := io.ReadAll(object)
	if err != nil {
		return nil, err
	}
	spec, err := bpfvm.Parse(elf)
	if err != nil {
		return nil, err
	}
	// A module that is replaced needs no closing: the garbage collector frees its code.
	module, err := bpfvm.Load(spec, &bpfvm.Options{
		Budget:        budget,
		ReadOnlyInput: true,
		Externs:       map[string]bpfvm.Helper{"is_banned": {Func: s.isBanned}},
	})
	if err != nil {
		return nil, err
	}
	return module.Program("")
}

func (s *service) upload(w http.ResponseWriter, r *http.Request) {
	program, err := s.compile(r.Body)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	s.filters.Store(r.PathValue("name"), program)
	w.WriteHeader(http.StatusCreated)
}

func (s *service) check(w http.ResponseWriter, r *http.Request) {
	filter, ok := s.filters.Load(r.PathValue("name"))
	if !ok {
		http.NotFound(w, r)
		return
	}
	message, err := io.ReadAll(r.Body)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	switch r0, err := filter.(*bpfvm.Program).RunContext(r.Context(), message); {
	case err != nil:
		// A fault tells its author the line, and nothing of the service's.
		http.Error(w, err.Error(), http.StatusUnprocessableEntity)
	case r0 == 0:
		fmt.Fprintln(w, "rejected")
	default:
		fmt.Fprintln(w, "accepted")
	}
}
