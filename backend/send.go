package backend

import "time"

// A sender is a Store that can have several calls under way for one goroutine. That spares a
// divided call a goroutine for each of its parts.
type sender interface {
	// Send begins a Take. It returns a function that waits for the rest and returns Take's error,
	// and which must be called once. Or it returns nil, having done nothing.
	Send(deadline time.Time, requests []Request, results []Result) (await func() error)
}

// send is Send for any store.
func send(store Store, deadline time.Time, requests []Request, results []Result) (await func() error) {
	switch s := store.(type) {
	case *Fallback:
		return s.send(deadline, requests, results)
	case sender:
		return s.Send(deadline, requests, results)
	}
	return nil
}
