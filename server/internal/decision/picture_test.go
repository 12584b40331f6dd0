package decision

import (
	"flag"
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

var redraw = flag.Bool("redraw", false, "write docs/algorithms.svg")

// pictureTraffic is a burst across a boundary, a pause, and steady overload, in milliseconds.
func pictureTraffic() (arrivals []int) {
	for ms := 760; ms < 1240; ms += 20 {
		arrivals = append(arrivals, ms)
	}
	for ms := 3000; ms < 5500; ms += 50 {
		arrivals = append(arrivals, ms)
	}
	return arrivals
}

func TestPictureInTheManualIsOfRealRuns(t *testing.T) {
	var svg strings.Builder
	draw := func(format string, args ...any) { fmt.Fprintf(&svg, format+"\n", args...) }
	x := func(ms int) int { return 140 + ms/10 }
	draw(`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 920 360" font-family="sans-serif" font-size="13" fill="#1c2430">`)
	draw(`<rect width="920" height="360" fill="#fff"/>`)
	draw(`<text x="12" y="24">A limit of 10 a second. Tall marks are calls as the backend sees them; short ones are denials.</text>`)
	draw(`<text x="908" y="56" text-anchor="end">most in any second</text>`)
	for second := range 8 {
		draw(`<path d="M%d 62v268" stroke="#d9dee5"/><text x="%[1]d" y="348" text-anchor="middle">%d s</text>`, x(second*1000), second)
	}
	for row, algorithm := range everyAlgorithm {
		r, y := inMemory(t, oneLimit("unit: second, requests_per_unit: 10, algorithm: "+algorithm)), 72+52*row
		r.frozen = true
		start, passes, peak := r.clock.Now(), []int{}, 0
		for _, ms := range pictureTraffic() {
			r.clock.Set(start.Add(time.Duration(ms) * time.Millisecond))
			r.holds = []time.Duration{0}
			if r.count(1, "k=1") == 0 {
				draw(`<path d="M%d %dv8" stroke="#c2410c" stroke-width="1.4"/>`, x(ms), y+28)
				continue
			}
			passes = append(passes, ms+int(r.holds[len(r.holds)-1].Round(time.Millisecond).Milliseconds()))
			draw(`<path d="M%d %dv26" stroke="#0f6cbd" stroke-width="1.4"/>`, x(passes[len(passes)-1]), y)
			for len(passes) > peak && passes[len(passes)-1]-passes[len(passes)-1-peak] < 1000 {
				peak++
			}
		}
		draw(`<text x="12" y="%d">%s</text><text x="908" y="%[1]d" text-anchor="end">%[3]d</text>`, y+18, algorithm, peak)
	}
	draw(`</svg>`)

	path := filepath.Join(testenv.Root(), "docs", "algorithms.svg")
	if *redraw {
		testenv.WriteFile(t, path, svg.String())
	}
	if testenv.ReadFile(t, path) != svg.String() {
		t.Error("docs/algorithms.svg is out of date; run this test with -redraw")
	}
}
