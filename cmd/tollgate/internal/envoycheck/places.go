package envoycheck

import (
	"math"
	"os"
	"path/filepath"
	"strings"

	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

// rulePlaces finds where rules are written. Loaded rules keep no positions, which a large set
// would pay for in every replica. So the files are read again, once a warning needs one.
type rulePlaces struct {
	paths   []string
	reader  yamlfile.Reader
	visited map[string]bool
	// documents holds those of each domain, in the order of loading.
	documents map[string][]part
	// items holds the children of each rule that has been looked up.
	items map[*rule][]part
}

// A place is where a warning about the rules belongs.
type place struct {
	// part is absent for rules that came through a pipe, which cannot be read twice.
	part part
	file string
}

func (p place) String() string {
	if p.part.Present() {
		return p.part.Where()
	}
	return p.file
}

// addAt is add for a place in the rules.
func (f findings) addAt(at place, message string) {
	if at.part.Present() {
		f.add(at.part, "%s", message)
		return
	}
	f[yamlfile.Fault{File: at.file, Message: message}] = true
}

func (p *rulePlaces) ofDomain(d *domain) place { return p.firstOf(d, "domain") }

func (p *rulePlaces) ofMeter(d *domain, name string) place { return p.firstOf(d, "meters", name) }

func (p *rulePlaces) ofRule(d *domain, r *rule) place {
	p.load()
	return p.placeOf(p.written(d, r))
}

func (p *rulePlaces) firstOf(d *domain, path ...string) place {
	p.load()
	var found part
	for _, document := range p.documents[d.Name] {
		found = found.or(document.get(path...))
	}
	return p.placeOf(found)
}

func (p *rulePlaces) placeOf(found part) place {
	return place{part: found, file: strings.Join(p.paths, ", ")}
}

// written finds a rule by its index on each level, since rules are loaded in the order of the files.
func (p *rulePlaces) written(d *domain, r *rule) part {
	siblings, known := p.items[r.parent]
	if !known {
		holders := p.documents[d.Name]
		if r.parent != d.root {
			holders = []part{p.written(d, r.parent)}
		}
		for _, holder := range holders {
			siblings = append(siblings, holder.get("descriptors").items()...)
		}
		p.items[r.parent] = siblings
	}
	if len(siblings) != len(r.parent.children) {
		return part{}
	}
	return siblings[r.index]
}

func (p *rulePlaces) load() {
	if p.documents != nil {
		return
	}
	p.reader.Lenient = true
	p.visited = map[string]bool{}
	p.documents = map[string][]part{}
	p.items = map[*rule][]part{}
	for _, path := range p.paths {
		p.visit(path)
	}
}

// visit ignores errors. The rules have just been loaded, and at worst a warning lacks its line.
func (p *rulePlaces) visit(path string) {
	target, err := filepath.EvalSymlinks(path)
	if err != nil || p.visited[target] {
		return
	}
	p.visited[target] = true
	info, err := os.Stat(path)
	if err != nil {
		return
	}
	if info.Mode().IsRegular() {
		data, _ := os.ReadFile(path)
		for _, value := range p.reader.Documents(path, data, math.MaxInt) {
			name := part{value}.get("domain").text()
			p.documents[name] = append(p.documents[name], part{value})
		}
	}
	if !info.IsDir() {
		return
	}
	entries, _ := os.ReadDir(path)
	for _, entry := range entries {
		if !yamlfile.IsLeftover(entry.Name()) {
			p.visit(filepath.Join(path, entry.Name()))
		}
	}
}
