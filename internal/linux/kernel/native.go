package kernel

import (
	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/build"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
)

// bodies has the helpers that run in native code in their usual cases. Each does
// what the Go function of the same name does, to which it leaves every other case.
var bodies = map[string]func(*body){
	"bpf_map_lookup_elem": (*body).mapLookupElem,
	"bpf_map_update_elem": (*body).mapUpdateElem,
	"bpf_map_delete_elem": (*body).mapDeleteElem,
	"bpf_spin_lock":       (*body).spinLock,
	"bpf_spin_unlock":     (*body).spinUnlock,

	"bpf_tail_call":        (*body).tailCall,
	"bpf_loop":             (*body).loop,
	"bpf_iter_num_new":     (*body).iterNumNew,
	"bpf_iter_num_next":    (*body).iterNumNext,
	"bpf_iter_num_destroy": (*body).iterNumDestroy,

	"bpf_ringbuf_output":  func(b *body) { b.mapOfType(0, b.ringbufOutput, ebpf.RingBuf) },
	"bpf_ringbuf_reserve": func(b *body) { b.mapOfType(0, b.ringbufReserve, ebpf.RingBuf) },
	"bpf_ringbuf_submit":  func(b *body) { b.finishRecord(true) },
	"bpf_ringbuf_discard": func(b *body) { b.finishRecord(false) },

	"bpf_get_prandom_u32":      (*body).getPrandomU32,
	"bpf_get_smp_processor_id": func(b *body) { b.Return(b.cpu()) },

	"bpf_xdp_adjust_head":  (*body).xdpAdjustHead,
	"bpf_xdp_adjust_meta":  (*body).xdpAdjustMeta,
	"bpf_xdp_adjust_tail":  (*body).xdpAdjustTail,
	"bpf_xdp_get_buff_len": func(b *body) { b.Return(b.packetLen()) },
	"bpf_xdp_load_bytes":   (*body).loadBytes,
	"bpf_xdp_store_bytes":  (*body).storeBytes,
	"bpf_skb_load_bytes":   (*body).loadBytes,
	"bpf_skb_store_bytes":  (*body).skbStoreBytes,
	"bpf_skb_pull_data":    (*body).skbPullData,

	"bpf_csum_diff":       (*body).csumDiff,
	"bpf_l3_csum_replace": func(b *body) { b.replaceChecksum(false) },
	"bpf_l4_csum_replace": func(b *body) { b.replaceChecksum(true) },

	"bpf_redirect":       (*body).redirect,
	"bpf_redirect_map":   func(b *body) { b.mapOfType(0, b.redirectMap, redirectMaps...) },
	"bpf_redirect_peer":  (*body).redirectPeer,
	"bpf_redirect_neigh": (*body).redirectNeigh,
}

// A body is a call of a helper that is being compiled. Its Host is the Run.
type body struct {
	*build.Call
	system *System
}

var aRun Run

func runField[F any](field *F) build.Field { return build.FieldOf(&aRun, field) }

var (
	runFamily   = runField(&aRun.family)
	runCPU      = runField(&aRun.setup.CPU)
	runRandom   = runField(&aRun.random)
	runEventful = runField(&aRun.eventful)
)

func (b *body) get(f build.Field) build.Value     { return b.Host().Get(f) }
func (b *body) set(f build.Field, to build.Value) { b.Host().Set(f, to) }
func (b *body) cpu() build.Value                  { return b.get(runCPU) }
func (b *body) succeed()                          { b.Return(b.Const(0)) }

// family returns the running program's. Only a function that is not inlined has to ask.
func (b *body) family() build.Value {
	for family, context := range packetContexts {
		if b.Context() == context {
			return b.Const(uint64(family))
		}
	}
	return b.get(runFamily)
}

// admits is row.guarded. It reports false if the call is sure to be refused.
func (b *body) admits(t traits) bool {
	if t&(onXDP|onSKB) == 0 {
		return true
	}
	first, last := uint64(XDP), uint64(SKB)
	if t&onXDP == 0 {
		first = last
	} else if t&onSKB == 0 {
		last = first
	}
	family := b.family()
	if known, ok := family.Constant(); ok {
		return first <= known && known <= last
	}
	b.Require(family.Minus(first).AtMost(last - first))
	return true
}

// confine tells the compiler what memory a helper touches, if its parameters say.
func (b *body) confine(h Helper) {
	var buffers []build.Buffer
	keySize, valueSize := build.UnknownSize, build.UnknownSize
	for i, param := range h.Params {
		buffer := build.Buffer{Address: b.Arg(i), Size: b.Int(build.UnknownSize)}
		switch param.Kind {
		case KindPointer, KindFunction:
			return
		case KindMap:
			if m := b.certainMap(i); m != nil {
				keySize, valueSize = m.KeySize, m.ValueSize
			}
			continue
		case KindKey:
			buffer.Size = b.Int(keySize)
		case KindValue:
			buffer.Size = b.Int(valueSize)
		case KindIn, KindOut, KindInOut:
			buffer.Size, buffer.Written = b.Arg(i+1).Uint32(), param.Kind != KindIn
		case KindString:
		default:
			continue
		}
		buffers = append(buffers, buffer)
	}
	if h.traits&formats == 0 {
		b.Confine(buffers...)
	}
}

// changes confines a helper whose first argument points to size bytes, which it may change, and reaches them.
func (b *body) changes(size int) {
	b.Confine(build.Buffer{Address: b.Arg(0), Size: b.Int(size), Written: true})
	b.Reach(b.Arg(0), b.Int(size), sandbox.Write)
}

// charge is the function of that name, for at most build.MaxCopy bytes.
func (b *body) charge(n build.Value) { b.ChargeUpTo(n.Right(3), build.MaxCopy/8) }

// size returns an argument that is a 32-bit size, as a constant if it is likely to be one.
func (b *body) size(arg int) build.Value { return b.Settle(b.Arg(arg)).Uint32() }

func (b *body) getPrandomU32() {
	state := b.get(runRandom)
	b.Require(state.IsNot(0))
	state = state.Plus(randomStep)
	b.set(runRandom, state)
	b.Return(state.Fold(state.Xor(b.Const(randomSalt))).Uint32())
}
