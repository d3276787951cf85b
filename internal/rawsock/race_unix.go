//go:build unix && !aix && race

package rawsock

const raceEnabled = true
