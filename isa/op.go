package isa

// An Op says what an instruction does, apart from its width and from where its
// operands come. Its number is not part of any encoding, and may change.
type Op uint8

// The operations. Where a comment says src, a form may use its immediate instead.
const (
	Add Op = iota + 1
	Sub
	Mul
	Div  // 0 if src is 0
	SDiv // 0 if src is 0; the minimum value divided by -1 is itself
	Mod  // dst if src is 0
	SMod // dst if src is 0; takes the sign of dst
	Or
	And
	Xor
	Lsh // shifts mask their count to the width
	Rsh
	Arsh
	Neg
	Mov
	MovSX // sign-extends from as many bits as the offset says
	ToLittleEndian
	ToBigEndian
	ByteSwap

	Jump
	JumpEq
	JumpNe
	JumpGt
	JumpGe
	JumpLt
	JumpLe
	JumpSGt
	JumpSGe
	JumpSLt
	JumpSLe
	JumpSet // jumps if dst & src is not 0
	MayGoto // falls through until a hidden allowance is spent, then jumps

	CallHelper // by static ID
	CallLocal
	CallBTF // by BTF ID
	CallRegister
	Exit

	Load
	LoadSX
	Store
	LoadPacket // legacy: r0 = the big-endian value at packet offset src + imm

	AtomicAdd
	AtomicOr
	AtomicAnd
	AtomicXor
	AtomicFetchAdd
	AtomicFetchOr
	AtomicFetchAnd
	AtomicFetchXor
	AtomicXchg
	AtomicCmpXchg
	LoadAcquire
	StoreRelease

	LoadImm64
	LoadMapByFD
	LoadMapValueByFD
	LoadVariable
	LoadCodeAddress
	LoadMapByIndex
	LoadMapValueByIndex
)

// IsALU reports whether op computes dst from dst and src alone.
func (op Op) IsALU() bool { return Add <= op && op <= ByteSwap }

// IsCondition reports whether op jumps on a comparison of dst with src.
func (op Op) IsCondition() bool { return JumpEq <= op && op <= JumpSet }

// IsAtomic reports whether op is an atomic access to memory.
func (op Op) IsAtomic() bool { return AtomicAdd <= op && op <= StoreRelease }

// IsWide reports whether op takes two slots.
func (op Op) IsWide() bool { return op >= LoadImm64 }

// fetches reports whether op is an atomic that puts the old value in src.
func (op Op) fetches() bool { return AtomicFetchAdd <= op && op <= AtomicXchg }

// A Width is the number of bits that an instruction works on.
type Width uint8

// The widths.
const (
	Width8  Width = 8
	Width16 Width = 16
	Width32 Width = 32
	Width64 Width = 64
)

// Bytes returns the width in bytes.
func (w Width) Bytes() int { return int(w / 8) }
