package passes

import (
	"math/rand/v2"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
)

// blind spells each constant of more than a byte as two random numbers, so that a
// guest cannot place bytes of its own choosing in executable memory. Nothing that
// folds constants may follow it.
func blind(f *ir.Func) bool {
	hide := func(c *ir.Cursor, v *ir.Value) *ir.Value {
		if v.Op != ir.Const || v.Aux == uint64(int8(v.Aux)) {
			return v
		}
		key := rand.Uint64()
		if ir.FitsInt32(v.Aux) {
			key = uint64(int32(key))
		}
		return c.EmitConst(ir.Xor, 64, c.Const(v.Aux^key), key)
	}
	f.Rewrite(func(c *ir.Cursor, v *ir.Value) {
		if v.Op == ir.Load && v.Aux != 0 && v.Args[0].Op != ir.State {
			v.Args[0], v.Aux = c.Emit(ir.Add, 64, v.Args[0], hide(c, c.Const(v.Aux))), 0
		}
		for i, arg := range v.Args {
			v.Args[i] = hide(c, arg)
		}
		if v == c.Block.End {
			for _, succ := range c.Block.Succs {
				for _, phi := range succ.Phis {
					phi.Args[succ.Back] = hide(c, phi.Args[succ.Back])
				}
			}
		}
	})
	return true
}

func isHardened(f *ir.Func) bool { return f.Program.Layout.Hardened }
