//go:build unix && !aix && !race && !(linux && (amd64 || arm64))

package rawsock

const raceEnabled = false
