package ir

// AddTable gives f data of its own, which lives as long as its code, and returns the table's number.
func (f *Func) AddTable(data []byte) uint64 {
	f.Tables = append(f.Tables, data)
	return uint64(len(f.Tables) - 1)
}
