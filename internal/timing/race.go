package timing

import (
	"context"
	"time"
)

// Race tries the candidates in order, each when the one before has failed or
// had its head start. It returns the first success and discards later ones, or
// else returns every candidate's error. There is at least one candidate.
func Race[C, T any](ctx context.Context, candidates []C, stagger time.Duration, try func(context.Context, C) (T, error), discard func(T)) (winner T, errs []error) {
	if len(candidates) == 1 { // the usual case needs no goroutine and no timer
		value, err := try(ctx, candidates[0])
		if err != nil {
			return winner, []error{err}
		}
		return value, nil
	}
	type outcome struct {
		index int
		value T
		err   error
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	outcomes := make(chan outcome)
	errs = make([]error, len(candidates))
	for started, running := 0, 0; ; {
		var next <-chan time.Time
		if errs != nil && started < len(candidates) {
			go func(i int) {
				value, err := try(ctx, candidates[i])
				outcomes <- outcome{i, value, err}
			}(started)
			started, running, next = started+1, running+1, time.After(stagger)
		}
		if running == 0 {
			return winner, errs
		}
		select {
		case <-next:
		case o := <-outcomes:
			running--
			switch {
			case o.err == nil && errs != nil:
				winner, errs = o.value, nil
				cancel()
			case o.err == nil:
				discard(o.value)
			case errs != nil:
				errs[o.index] = o.err
			}
		}
	}
}
