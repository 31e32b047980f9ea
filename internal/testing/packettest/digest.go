package packettest

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
)

// Transcript returns all that the host sees of c on the interpreter.
func Transcript(c *Case) (string, error) {
	t, err := playInterpreted(c)
	return t.String(), err
}

// Digest is [Transcript] in one line: a hash for each topic, how many runs ended in
// each way, and the names of the mistakes.
//
//	seed 7 XDP results=… faults=… messages=… inputs=… state=… (9 returned, 2 faulted) ["off by one"]
//
// If a run spends its budget, the line covers only what came before that run, and ends in OUT-OF-BUDGET.
func Digest(c *Case) (string, error) {
	t, err := playInterpreted(c)
	if err != nil {
		return "", err
	}
	var mark string
	if t.exhausted() {
		t, mark = t[:len(t)-1], " OUT-OF-BUDGET"
	}
	var hashes strings.Builder
	for _, topic := range []topic{results, faults, messages, inputs, state} {
		fmt.Fprintf(&hashes, " %s=%.6x", topic, sha256.Sum256([]byte(t.about(topic).String())))
	}
	return fmt.Sprintf("seed %d %v%s (%d returned, %d faulted) %q%s",
		c.Seed, c.Type, &hashes, len(t.about(results)), len(t.about(faults)), c.Mistakes, mark), nil
}

func playInterpreted(c *Case) (transcript, error) {
	r, err := newReferee(c)
	if err != nil {
		return nil, err
	}
	return r.expected(ways[0], generous), nil
}

func (t transcript) about(topic topic) transcript {
	return slices.DeleteFunc(slices.Clone(t), func(o observation) bool { return o.topic != topic })
}
