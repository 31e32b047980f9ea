package kernel

import (
	"encoding/binary"

	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
)

// A batch holds the results of RunBatch. They point into its buffers, which last from call to call.
type batch struct {
	results []Result
	buffers []*resultBuffer
}

// A resultBuffer is what one result would otherwise share with the next run.
type resultBuffer struct {
	buffer []byte
	tunnel Tunnel
}

// RunBatch is Run for each input in turn, until one fails. The results are good until the next run.
func (r *Run) RunBatch(inputs [][]byte) ([]Result, error) {
	if r.phase == running {
		return nil, errRunning
	}
	b := &r.batch
	for len(b.results) < len(inputs) {
		b.results, b.buffers = append(b.results, Result{}), append(b.buffers, new(resultBuffer))
	}
	results := b.results[:len(inputs):len(inputs)]
	for i, input := range inputs {
		to := &results[i]
		from, err := r.Run(input, to)
		if err != nil {
			return results[:i], err
		}
		if from != to {
			to.Value, to.Data = from.Value, from.Data
		}
		if from != to || to.Meta != nil || len(to.Redirects)+len(to.Effects)+len(to.Output) > 0 || to.Tunnel != r.Result.Tunnel {
			r.copyRest(to, b.buffers[i])
		}
		if context := r.xdp; context != nil && len(to.Context) == abi.XDPSize {
			// In the pieces that it was written in, or the loads would wait for those stores.
			binary.LittleEndian.PutUint64(to.Context, binary.LittleEndian.Uint64(context[:]))
			*(*[abi.XDPSize - abi.XDPDataMeta]byte)(to.Context[abi.XDPDataMeta:]) = [abi.XDPSize - abi.XDPDataMeta]byte(context[abi.XDPDataMeta:])
		} else {
			to.Context = append(to.Context[:0], r.context...)
		}
	}
	return results, nil
}

// copyRest copies the parts of the result that only a dirty run changes.
func (r *Run) copyRest(to *Result, k *resultBuffer) {
	from, p := &r.Result, &r.packet
	to.Meta, to.Tunnel, to.Redirects = from.Meta, from.Tunnel, to.Redirects[:0]
	if len(from.Redirects) > 0 {
		to.Redirects, from.Redirects = from.Redirects, to.Redirects
	}
	if to.Output, to.Effects = from.Output, to.Effects[:0]; len(from.Effects) > 0 {
		to.Effects, from.Effects = from.Effects, to.Effects
	}
	if from.Tunnel == &r.tunnel {
		k.tunnel, to.Tunnel = r.tunnel, &k.tunnel
	}
	if sandbox.HostAddress(p.frame) == sandbox.HostAddress(p.buffer) {
		k.buffer, p.buffer = p.buffer, k.buffer
	}
}
