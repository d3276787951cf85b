//go:build !race

package kernel

func noteRead([]byte) {}

func noteWrite([]byte) {}
