// Command bench measures Tollgate beside the floor that gRPC sets, and beside any
// peers it is given. It needs Linux, for /proc, and also redis-server, Envoy and h2load.
//
// It runs each workload (workloads.go) on each subject that suits it (subjects.go) several
// times, each time with new processes (measure.go). It logs every run, and prints a Markdown
// table of medians for each workload. The load and the subject share one machine, so the
// figures are for comparing subjects with each other.
package main

import (
	"cmp"
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"time"
)

var (
	ratelimitPath = flag.String("ratelimit", "", "an envoyproxy/ratelimit `binary` to compare with")
	limitadorPath = flag.String("limitador", "", "a limitador-server `binary` to compare with")
	earlierDir    = flag.String("earlier", "", "a `directory` with the tollgate of another commit, to compare with")
	rounds        = flag.Int("rounds", 5, "runs of each pair, whose medians are reported")
	duration      = flag.Duration("duration", 2*time.Second, "length of a run, after a warm-up")
	workloadMatch = flag.String("workloads", "", "run only workloads that match this `regexp`")
	subjectMatch  = flag.String("subjects", "", "run only subjects that match this `regexp`")
	programsDir   = flag.String("programs", "", "a `directory` with the tollgate and ratelimit to measure, instead of building them")
	floorAddr     = flag.String("floor", "", "serve the floor at this `address`, and do nothing else")
)

func main() {
	log.SetFlags(0)
	flag.Parse()
	run := compare
	if *floorAddr != "" {
		run = serveFloor
	}
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

// compare builds this commit's programs, and runs each chosen workload.
func compare() error {
	dir, err := os.MkdirTemp("", "tollgate-bench")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	if err := providePrograms(dir); err != nil {
		return err
	}
	wanted, err := regexp.Compile(*workloadMatch)
	if err != nil {
		return err
	}
	for _, w := range workloads {
		if !wanted.MatchString(w.name) {
			continue
		}
		if err := compareOn(w, dir); err != nil {
			return fmt.Errorf("%s: %w", w.name, err)
		}
	}
	return nil
}

func providePrograms(dir string) error {
	if *programsDir == "" {
		return buildPrograms(dir)
	}
	return os.CopyFS(dir, os.DirFS(*programsDir))
}

// buildPrograms builds them as they are built for the images and archives.
func buildPrograms(dir string) error {
	build := exec.Command("go", "build", "-tags", "grpcnotrace", "-ldflags", "-s -w",
		"-o", dir+"/", "github.com/tollgate-rls/tollgate/cmd/...")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if output, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("%w: %s", err, output)
	}
	return nil
}

// compareOn takes the subjects in turn within each round, since the machine's
// speed drifts, and only figures from the same minutes can be compared.
func compareOn(w workload, dir string) error {
	wanted, err := regexp.Compile(*subjectMatch)
	if err != nil {
		return err
	}
	chosen := slices.DeleteFunc(subjects(), func(s subject) bool { return !wanted.MatchString(s.name) || !w.suits(s) })
	runs := make([][]figures, len(chosen))
	together := 1
	if w.takesTurns() {
		together = len(chosen)
	}
	for range *rounds {
		for first := 0; first < len(chosen); first += together {
			measured, err := measure(w, chosen[first:first+together], dir)
			if err != nil {
				return err
			}
			for i, f := range measured {
				log.Printf("%s, %s: %.1f", w.name, chosen[first+i].name, f)
				runs[first+i] = append(runs[first+i], f)
			}
		}
	}
	printTable(w, chosen, runs)
	return nil
}

// printTable takes each column's median on its own, so one row can mix several runs.
func printTable(w workload, chosen []subject, runs [][]figures) {
	fmt.Printf("\n### %s\n\n", w.name)
	fmt.Printf("| | %s |\n", strings.Join(headings[:], " | "))
	fmt.Printf("|---%s|\n", strings.Repeat("|--:", len(headings)))
	for i, s := range chosen {
		fmt.Printf("| %s", s.name)
		for column, format := range formats {
			slices.SortFunc(runs[i], func(a, b figures) int { return cmp.Compare(a[column], b[column]) })
			fmt.Printf(" | "+format, runs[i][len(runs[i])/2][column])
		}
		fmt.Println(" |")
	}
}
