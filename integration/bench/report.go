package main

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

// series holds a figure for each round.
type series []float64

func (s *series) add(figure float64) { *s = append(*s, figure) }

func (s series) median() float64 {
	sorted := slices.Sorted(slices.Values(s))
	return (sorted[(len(s)-1)/2] + sorted[len(s)/2]) / 2
}

// over returns the median of the ratios to base in the same round.
func (s series) over(base series) float64 {
	var ratios series
	for round, figure := range s {
		ratios.add(figure / base[round])
	}
	return ratios.median()
}

// number writes a figure with commas, and with a decimal if it is small.
func number(figure float64) string {
	if figure < 99.95 {
		return strconv.FormatFloat(figure, 'f', 1, 64)
	}
	return whole(int(figure + 0.5))
}

func whole(n int) string {
	text := strconv.Itoa(n)
	for at := len(text) - 3; at > 0; at -= 3 {
		text = text[:at] + "," + text[at:]
	}
	return text
}

func decimal(figure float64) string { return strconv.FormatFloat(figure, 'f', 2, 64) }

// atLeast and below write a goal, and say so if a figure misses it.
func atLeast(goal, figure float64) string { return verdict(fmt.Sprint(goal), figure >= goal) }
func below(goal, figure float64) string   { return verdict(fmt.Sprint("under ", goal), figure < goal) }

func verdict(goal string, met bool) string {
	if met {
		return goal
	}
	return "missed: " + goal
}

// table is a heading and rows.
type table [][]string

func (t *table) row(cells ...string) { *t = append(*t, cells) }

// print writes a table in Markdown, lined up for a terminal too.
func (b *bench) print(t table) {
	widths := make([]int, len(t[0]))
	for _, row := range t {
		for i, cell := range row {
			widths[i] = max(widths[i], utf8.RuneCountInString(cell), 3)
		}
	}
	rule := []string{strings.Repeat("-", widths[0])}
	for _, width := range widths[1:] {
		rule = append(rule, strings.Repeat("-", width-1)+":")
	}
	for _, row := range slices.Concat(t[:1], table{rule}, t[1:]) {
		line := fmt.Sprintf("| %-*s |", widths[0], row[0])
		for i, cell := range row[1:] {
			line += fmt.Sprintf(" %*s |", widths[i+1], cell)
		}
		fmt.Fprintln(b.out, line)
	}
	fmt.Fprintln(b.out)
}
