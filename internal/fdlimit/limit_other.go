//go:build !unix

package fdlimit

func processLimit() uint64 { return 1 << 16 }
