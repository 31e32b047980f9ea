package ir

import (
	"slices"
	"testing"
)

func TestTablesComeBackZero(t *testing.T) {
	var pool Pool[int]
	for _, n := range []int{0, 100, 10, 100, 200, maxPooled + 1, 3} {
		table := pool.Get(n)
		if len(table) != n || slices.ContainsFunc(table, func(v int) bool { return v != 0 }) {
			t.Fatalf("asked for %d zeros, and got %v", n, table)
		}
		for i := range table {
			table[i] = i + 1
		}
		pool.Put(table)
	}
}
