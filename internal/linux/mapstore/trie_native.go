package mapstore

import "github.com/bpfvm/bpfvm/internal/engine/compiler/build"

var (
	aTrie    Trie
	trieRoot = build.FieldOf(&aTrie, &aTrie.root)

	aNode        nodeWithWords[[prefixWords]prefixWord]
	nodeChildren = build.FieldOf(&aNode, &aNode.children)
	nodeLength   = build.FieldOf(&aNode, &aNode.length)
	nodeValue    = build.FieldOf(&aNode, &aNode.value)
	nodeWords    = build.FieldOf(&aNode, &aNode.words)
)

// longestMatch is Find, for the Trie at an address.
func (r Ref) longestMatch(trie build.Value, key []build.Value, miss *build.Label) build.Value {
	c, length := r.c, key[0].Uint32()
	c.GotoUnless(length.AtMost(uint64(r.maxPrefixLength())), miss)
	data := make([]build.Value, r.wordsPerNode())
	for i := range data {
		if data[i] = key[i].Right(32); i+1 < len(key) {
			data[i] = data[i].Or(key[i+1].Left(32))
		}
		data[i] = data[i].Swapped()
	}
	root, descend, end := trie.Acquire(trieRoot), c.Label(2), c.Label(1)
	c.GotoIf(root.Is(0), miss)
	params := c.Enter(descend, root, c.Const(0))
	n, best := params[0], params[1]
	at, difference, deciding := n.Get(nodeLength), c.Const(0), data[0]
	for i, word := range data {
		difference = word.Xor(n.Get(nodeWords.Word(2 * i))).And(n.Get(nodeWords.Word(2*i + 1))).Or(difference)
		if i > 0 {
			deciding = c.Choose(at.Below(64*uint64(i)), deciding, word)
		}
	}
	c.GotoIf(length.Lt(at), end, best)
	c.GotoIf(difference.IsNot(0), end, best)
	value := n.Get(nodeValue)
	best = c.Choose(value.Is(0), best, value)
	// A node of the key's own length has no children, or only longer ones, which end the walk.
	next := n.Add(deciding.Shl(at).Right(63).Times(8)).Acquire(nodeChildren)
	c.GotoIf(next.IsNot(0), descend, next, best)
	best = c.Enter(end, best)[0]
	c.GotoIf(best.Is(0), miss)
	return best
}
