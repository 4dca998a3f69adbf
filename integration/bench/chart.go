package main

import (
	"fmt"
	"math"
	"strings"
)

// line is one curve of a chart.
type line struct {
	name   string
	points [][2]float64
}

// loadChart draws throughput against offered load, as SVG. The lines differ in more than colour.
func loadChart(lines []line) string {
	const left, right, top, bottom = 60, 540, 50, 340
	styles := [][2]string{{"#c2410c", "2 4"}, {"#6b7280", "8 4"}, {"#1d4ed8", "none"}}
	maxX, maxY := 0.0, 0.0
	for _, l := range lines {
		for _, p := range l.points {
			maxX, maxY = max(maxX, p[0]), max(maxY, 2*math.Floor(p[1]/2)+2)
		}
	}
	x := func(v float64) float64 { return left + v/maxX*(right-left) }
	y := func(v float64) float64 { return bottom - v/maxY*(bottom-top) }
	var svg strings.Builder
	put := func(format string, args ...any) { fmt.Fprintf(&svg, format+"\n", args...) }
	put(`<svg xmlns="http://www.w3.org/2000/svg" width="640" height="400" font-family="sans-serif" font-size="13">`)
	put(`<rect width="640" height="400" fill="white"/>`)
	put(`<text x="%d" y="28" font-size="15" font-weight="bold">Throughput of jobs that share room for %d</text>`, left, roomForJobs)
	for v := 0.0; v <= maxY; v += 2 {
		put(`<path d="M%d %.1fH%d" stroke="#e5e7eb"/><text x="%d" y="%.1f" text-anchor="end">%g</text>`, left, y(v), right, left-8, y(v)+4, v)
	}
	for v := 0.0; v <= maxX; v += 5 {
		put(`<text x="%.1f" y="%d" text-anchor="middle">%g</text>`, x(v), bottom+20, v)
	}
	put(`<text x="%d" y="%d" text-anchor="middle">jobs offered at once</text>`, (left+right)/2, bottom+44)
	put(`<text transform="translate(20 %d) rotate(-90)" text-anchor="middle">throughput, with 1 job offered as 1</text>`, (top+bottom)/2)
	label := math.Inf(1)
	for i, l := range lines {
		style, corners := styles[i%len(styles)], ""
		for _, p := range l.points {
			corners += fmt.Sprintf(" %.1f,%.1f", x(p[0]), y(p[1]))
			put(`<circle cx="%.1f" cy="%.1f" r="3" fill="%s"/>`, x(p[0]), y(p[1]), style[0])
		}
		put(`<polyline points="%s" fill="none" stroke="%s" stroke-width="2" stroke-dasharray="%s"/>`, corners[1:], style[0], style[1])
		if end := y(l.points[len(l.points)-1][1]) + 4; math.Abs(end-label) < 15 {
			label -= 15
		} else {
			label = end
		}
		put(`<text x="%d" y="%.1f" fill="%s">%s</text>`, right+10, label, style[0], l.name)
	}
	put(`</svg>`)
	return svg.String()
}
