package ir

// AddTable gives f data of its own, which lives as long as its code, and returns the table's number.
func (f *Func) AddTable(data []byte) uint64 {
	entry := f.Blocks[0]
	if entry.tables == nil {
		entry.tables = new([][]byte)
	}
	*entry.tables = append(*entry.tables, data)
	return uint64(len(*entry.tables) - 1)
}

// Tables returns f's tables, by number.
func (f *Func) Tables() [][]byte {
	if tables := f.Blocks[0].tables; tables != nil {
		return *tables
	}
	return nil
}
