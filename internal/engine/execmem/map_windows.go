package execmem

import "golang.org/x/sys/windows"

func mapCode(code []byte) (address uintptr, release func(), err error) {
	size := uintptr(len(code))
	if address, err = windows.VirtualAlloc(0, size, windows.MEM_COMMIT|windows.MEM_RESERVE, windows.PAGE_READWRITE); err != nil {
		return 0, nil, err
	}
	release = func() { _ = windows.VirtualFree(address, 0, windows.MEM_RELEASE) } // it fails only on a bad address
	if err = windows.WriteProcessMemory(windows.CurrentProcess(), address, &code[0], size, nil); err == nil {
		err = windows.VirtualProtect(address, size, windows.PAGE_EXECUTE_READ, new(uint32))
	}
	if err == nil {
		err = flushCache(address, size)
	}
	if err != nil {
		release()
		return 0, nil, err
	}
	return address, release, nil
}

var flushInstructionCache = windows.NewLazySystemDLL("kernel32.dll").NewProc("FlushInstructionCache")

func flushCache(start, size uintptr) error {
	if ok, _, err := flushInstructionCache.Call(uintptr(windows.CurrentProcess()), start, size); ok == 0 {
		return err
	}
	return nil
}
