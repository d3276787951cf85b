package main

import (
	"math"
	"slices"
)

const (
	agreement   = 0.05 // between the ratio of the medians and the median of the ratios
	widestRange = 2    // from the bottom of the ratios' middle half to its top
)

// A result holds a figure for each round.
type result struct {
	row
	skipped           unavailable
	ourRuns, peerRuns []float64
}

// ratioOf is above 1 if the figures are in our favour.
func (res result) ratioOf(ours, theirs float64) float64 {
	if res.unit.lowerIsBest {
		return theirs / ours
	}
	return ours / theirs
}

// ratio is that of the two figures that the report prints.
func (res result) ratio() float64 { return res.ratioOf(median(res.ourRuns), median(res.peerRuns)) }

// roundRatio returns a quantile of the single rounds' ratios.
func (res result) roundRatio(q float64) float64 {
	ratios := make([]float64, len(res.peerRuns))
	for i := range ratios {
		ratios[i] = res.ratioOf(res.ourRuns[i], res.peerRuns[i])
	}
	return quantile(ratios, q)
}

// steady reports whether the rounds bear the ratio out. Noise that meets both
// contenders moves the medians and leaves each round's ratio, so the two then part.
func (res result) steady() bool {
	ratio := res.ratio()
	return !math.IsInf(ratio, 0) && math.Abs(res.roundRatio(0.5)-ratio) <= agreement*ratio &&
		res.roundRatio(0.75) <= widestRange*res.roundRatio(0.25)
}

func quantile(figures []float64, q float64) float64 {
	sorted := slices.Sorted(slices.Values(figures))
	at := q * float64(len(sorted)-1)
	low := int(at)
	return sorted[low] + (at-float64(low))*(sorted[min(low+1, len(sorted)-1)]-sorted[low])
}

func median(figures []float64) float64 { return quantile(figures, 0.5) }
