package main

import (
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
)

//go:generate clang-19 -target bpfel -O2 -g -Wall -Werror -fdebug-compilation-dir=. -c bpf/faulty.c -o bpf/faulty.o
//go:generate llvm-strip-19 -g bpf/faulty.o

func want(t *testing.T, s *service, method, name, body string, status int, reply string) {
	t.Helper()
	got := httptest.NewRecorder()
	s.handler().ServeHTTP(got, httptest.NewRequest(method, "/filters/"+name, strings.NewReader(body)))
	if got.Code != status || !strings.Contains(got.Body.String(), reply) {
		t.Errorf("%s %s: got %d %q, want %d %q", method, name, got.Code, got.Body, status, reply)
	}
}

func read(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func TestUploadAndCheck(t *testing.T) {
	s := &service{banned: map[string]bool{"spam": true}}
	want(t, s, "POST", "words", "hello", http.StatusNotFound, "")
	want(t, s, "PUT", "words", "hello", http.StatusBadRequest, "ELF")
	want(t, s, "PUT", "words", read(t, "bpf/words.o"), http.StatusCreated, "")
	want(t, s, "POST", "words", "buy spam now", http.StatusOK, "rejected")
	want(t, s, "POST", "words", "no spammers here", http.StatusOK, "accepted")
	want(t, s, "POST", "words", strings.Repeat("a ", maxMessage/2), http.StatusOK, "accepted")
}

func TestFaultyFilter(t *testing.T) {
	s := new(service)
	want(t, s, "PUT", "faulty", read(t, "bpf/faulty.o"), http.StatusCreated, "")
	want(t, s, "POST", "faulty", "read", http.StatusUnprocessableEntity, "faulty.c:5: read of 1 byte at input+4, but the input has 4 bytes")
	want(t, s, "POST", "faulty", "write", http.StatusUnprocessableEntity, "faulty.c:7: write of 1 byte at input+0, which is read-only")
	want(t, s, "POST", "faulty", "loop", http.StatusUnprocessableEntity, "the budget of 100000 instructions is spent")
	want(t, s, "POST", "faulty", "anything else", http.StatusOK, "accepted")
}
