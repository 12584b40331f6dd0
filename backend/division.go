package backend

import "sync"

// usualParts is a number of parts that few calls exceed.
const usualParts = 8

// A division is a call's parts. It is used again and again, since in a cluster most calls with
// several descriptors need one.
type division struct {
	// parts are in the order of their first requests. Each is also in local or in remote.
	parts, local, remote []*part
	byRoute              map[Route]*part
	spare                []*part
}

var divisions = sync.Pool{New: func() any { return &division{byRoute: map[Route]*part{}} }}

// divide returns a division, which the caller must release.
func divide(route Split, requests []Request) *division {
	d, _ := divisions.Get().(*division)
	for i := range requests {
		to := route(&requests[i])
		p := d.byRoute[to]
		if p == nil {
			p = d.addPart(to)
		}
		p.add(i, requests[i])
	}
	return d
}

func (d *division) addPart(to Route) *part {
	if len(d.parts) == len(d.spare) {
		d.spare = append(d.spare, new(part))
	}
	p := d.spare[len(d.parts)]
	*p = part{store: to.Store, positions: p.positions[:0], requests: p.requests[:0], results: p.results[:0]}

	d.byRoute[to] = p
	d.parts = append(d.parts, p)
	if to.Local {
		d.local = append(d.local, p)
	} else {
		d.remote = append(d.remote, p)
	}
	return p
}

func (d *division) release() {
	const mostKeptRequests = 64
	room := 0
	for _, p := range d.spare {
		room += cap(p.requests)
		clear(p.requests) // so that the caller's keys can be collected
	}
	// Small calls would otherwise keep a large one's memory alive for ever.
	if room > mostKeptRequests {
		return
	}
	clear(d.byRoute)
	d.parts = d.parts[:0]
	d.local = d.local[:0]
	d.remote = d.remote[:0]
	divisions.Put(d)
}
