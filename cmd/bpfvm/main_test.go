package main

import (
	"errors"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/internal/testing/testenv"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"bpfvm": main}) }

// TestScripts runs testdata/script. $ROOT is the repository, and there are three more commands:
//
//	status N COMMAND...   runs a command, which must exit with status N
//	unhex FROM TO         writes the bytes that a file spells in hex
//	need TOOL...          skips the script, except in CI, unless each is installed; "shared" also sets $SHARED
func TestScripts(t *testing.T) {
	needSelf(t)
	root := testenv.Root(t)
	testscript.Run(t, testscript.Params{
		Dir:                 "testdata/script",
		RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			env.Setenv("ROOT", root)
			env.Setenv("GORACE", "atexit_sleep_ms=0")
			env.Values[testKey{}] = env.T()
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){"status": status, "unhex": unhex, "need": need},
	})
}

// needSelf skips a test that runs bpfvm, which is the test binary under another name, where that cannot be done.
func needSelf(t *testing.T) {
	if self, err := os.Executable(); err != nil || exec.Command(self, "-test.run=^$").Run() != nil {
		t.Skip("the test binary cannot start itself, as under an emulator")
	}
}

type testKey struct{}

func status(ts *testscript.TestScript, _ bool, args []string) {
	got := 0
	err := ts.Exec(args[1], args[2:]...)
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		got = exit.ExitCode()
	} else {
		ts.Check(err)
	}
	if strconv.Itoa(got) != args[0] {
		ts.Fatalf("the exit status is %d, want %s", got, args[0])
	}
}

func unhex(ts *testscript.TestScript, _ bool, args []string) {
	data, err := usertext.Hex(ts.ReadFile(args[0]))
	ts.Check(err)
	ts.Check(os.WriteFile(ts.MkAbs(args[1]), data, 0o666))
}

func need(ts *testscript.TestScript, _ bool, args []string) {
	t := ts.Value(testKey{}).(testing.TB)
	for _, name := range args {
		if name == "shared" {
			ts.Setenv("SHARED", testenv.Shared(t))
		} else {
			testenv.Tool(t, name)
		}
	}
}

func TestEveryCommandHasAnExampleAndIsDocumented(t *testing.T) {
	page := manual(t)[testenv.Root(t, "docs", "cli.md")]
	for _, cmd := range newRootCommand().Commands() {
		if !strings.Contains(cmd.Example, "bpfvm "+cmd.Name()) {
			t.Errorf("%s has no example", cmd.Name())
		}
		if !strings.Contains(page, "`"+cmd.Name()) {
			t.Errorf("docs/cli.md does not mention %s", cmd.Name())
		}
	}
}
