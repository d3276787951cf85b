package main

import (
	"crypto/aes"
	"crypto/cipher"
	"fmt"
	"slices"
	"time"

	"golang.org/x/crypto/chacha20poly1305"

	"github.com/keyaknet/keyaknet/internal/kernel"
	"github.com/keyaknet/keyaknet/keyak"
)

const (
	longMessage  = 64 << 10
	shortMessage = 64
	metadataSize = 5 // as in a record
	tagSize      = 16

	gcmName    = "Go AES-128-GCM"
	chachaName = "Go ChaCha20-Poly1305"
)

var oceanOnAVX2 = onKernel(keyak.Ocean, kernel.AVX2x4)

func cipherRows() []row {
	long := func(name string, ours cipherMaker) row {
		return row{name: name + " wrap, 64 KiB", peer: gcmName, unit: megabytesPerSecond, ours: sealing(ours), theirs: sealing(gcm)}
	}
	shareOfOcean := func(name string, ours cipherMaker) row {
		return row{name: name + " without AVX-512, 64 KiB", peer: "Ocean on AVX2", unit: megabytesPerSecond,
			ours: sealing(ours), theirs: sealing(oceanOnAVX2)}
	}
	return []row{
		long("Lunar", fastest(keyak.Lunar)),
		{name: "Lunar unwrap, 64 KiB", peer: gcmName, unit: megabytesPerSecond, ours: opening(fastest(keyak.Lunar)), theirs: opening(gcm)},
		long("Ocean", fastest(keyak.Ocean)),
		long("Sea", fastest(keyak.Sea)),
		long("Lake", fastest(keyak.Lake)),
		long("River", fastest(keyak.River)),
		{name: "Lake in plain Go, 64 KiB", peer: gcmName, unit: megabytesPerSecond, ours: sealing(onKernel(keyak.Lake, kernel.Go)), theirs: sealing(gcm)},
		{name: "Ocean without AVX-512, 64 KiB", peer: chachaName, unit: megabytesPerSecond,
			ours: sealing(oceanOnAVX2), theirs: sealing(chacha)},
		{name: "A connection's instance, 64 bytes", peer: gcmName, unit: nanoseconds,
			ours: sealingShort(fastest(keyak.Fastest()[0])), theirs: sealingShort(gcm)},
		{name: "Lunar wrap, 64 bytes", peer: "four 8-way permutations", unit: nanoseconds,
			ours: sealingShort(fastest(keyak.Lunar)), theirs: func(*env) (trial, error) {
				shape := shapeOf(keyak.Lunar)
				return duration(time.Nanosecond, permutations(kernel.Best(shape), shape, 4)), nil
			}},
		shareOfOcean("Sea", onKernel(keyak.Sea, kernel.AVX2x2)),
		shareOfOcean("Lake", onKernel(keyak.Lake, kernel.BMI1600)),
		shareOfOcean("River", onKernel(keyak.River, kernel.BMI800)),
		{name: "Ocean on AVX2, 64 bytes", peer: "2.5 of its blocks in bulk", unit: nanoseconds,
			ours: sealingShort(oceanOnAVX2), theirs: bulkTime(oceanOnAVX2, 2.5*float64(blockSize(keyak.Ocean)))},
	}
}

// kernelRows gives each kernel that this machine has as a share of its limit.
func kernelRows() (rows []row) {
	for _, in := range keyak.Fastest() {
		shape := shapeOf(in)
		for _, k := range kernel.Available(shape) {
			if k.Ways() == shape.Pistons {
				rows = append(rows, row{
					name: fmt.Sprintf("%v on %v", in, k), peer: "its bare permutation", unit: megabytesPerSecond,
					ours:   sealing(onKernel(in, k)),
					theirs: func(*env) (trial, error) { return throughput(16*blockSize(in), permutations(k, shape, 16)), nil },
				})
			}
		}
	}
	return rows
}

func shapeOf(in keyak.Instance) kernel.Shape {
	p := in.Params()
	return kernel.Shape{Width: p.Width, Rounds: p.Rounds, Pistons: p.Pistons}
}

// blockSize returns the bytes of plaintext in a block of a named instance.
func blockSize(in keyak.Instance) int {
	p := in.Params()
	return p.Pistons * (p.Width - p.Capacity) / 8
}

func permutations(k kernel.Kernel, shape kernel.Shape, n int) func() error {
	state := kernel.NewState(k, shape, make([]byte, 4096)[:shape.Size()]) // that size is page-aligned
	return func() error {
		for range n {
			state.Permute()
		}
		return nil
	}
}

// A transform appends a message, sealed or opened, to dst.
type transform func(dst, message, metadata []byte) ([]byte, error)

// A cipherMaker returns the two ends of a cipher.
type cipherMaker func() (seal, open transform, err error)

// fastest uses the instance as a connection does, forgetting after each message.
func fastest(in keyak.Instance) cipherMaker {
	return func() (seal, open transform, err error) {
		var ends [2]*keyak.Session
		for i := range ends {
			if ends[i], err = keyak.NewSession(in, make([]byte, 32), nil, keyak.WithForget()); err != nil {
				return nil, nil, err
			}
		}
		return ends[0].Wrap, ends[1].Unwrap, nil
	}
}

func onKernel(in keyak.Instance, k kernel.Kernel) cipherMaker {
	return func() (seal, open transform, err error) {
		if !slices.Contains(kernel.Available(shapeOf(in)), k) {
			return nil, nil, unavailable("this CPU cannot run " + k.String())
		}
		defer kernel.Force(k)()
		return fastest(in)()
	}
}

func gcm() (seal, open transform, err error) {
	block, err := aes.NewCipher(make([]byte, 16))
	if err != nil {
		return nil, nil, err
	}
	return fromAEAD(cipher.NewGCM(block))
}

func chacha() (seal, open transform, err error) {
	return fromAEAD(chacha20poly1305.New(make([]byte, chacha20poly1305.KeySize)))
}

func fromAEAD(aead cipher.AEAD, err error) (seal, open transform, _ error) {
	nonce := make([]byte, 12)
	seal = func(dst, message, metadata []byte) ([]byte, error) {
		return aead.Seal(dst, nonce, message, metadata), nil
	}
	open = func(dst, message, metadata []byte) ([]byte, error) { return aead.Open(dst, nonce, message, metadata) }
	return seal, open, err
}

func sealOp(maker cipherMaker, size int) (func() error, error) {
	seal, _, err := maker()
	plain, sealed, metadata := make([]byte, size), make([]byte, 0, size+tagSize), make([]byte, metadataSize)
	return func() error {
		_, err := seal(sealed, plain, metadata)
		return err
	}, err
}

func sealing(maker cipherMaker) contender {
	return func(*env) (trial, error) {
		op, err := sealOp(maker, longMessage)
		return throughput(longMessage, op), err
	}
}

func sealingShort(maker cipherMaker) contender {
	return func(*env) (trial, error) {
		op, err := sealOp(maker, shortMessage)
		return duration(time.Nanosecond, op), err
	}
}

// bulkTime gives the nanoseconds that size bytes take as part of a long message.
func bulkTime(maker cipherMaker, size float64) contender {
	return func(*env) (trial, error) {
		op, err := sealOp(maker, longMessage)
		return func(length time.Duration) (float64, error) {
			each, err := secondsEach(length, op)
			return each * 1e9 * size / longMessage, err
		}, err
	}
}

// opening stops its clock while it seals, since a session opens each message once.
func opening(maker cipherMaker) contender {
	return func(*env) (trial, error) {
		seal, open, err := maker()
		plain, sealed, metadata := make([]byte, longMessage), make([]byte, 0, longMessage+tagSize), make([]byte, metadataSize)
		return func(length time.Duration) (float64, error) {
			var spent time.Duration
			var total int
			for ; spent < length/2; total += longMessage {
				message, err := seal(sealed, plain, metadata)
				if err != nil {
					return 0, err
				}
				began := time.Now()
				if _, err := open(plain[:0], message, metadata); err != nil {
					return 0, err
				}
				spent += time.Since(began)
			}
			return float64(total) / 1e6 / spent.Seconds(), nil
		}, err
	}
}
