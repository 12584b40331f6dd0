// Package eviction says which kind of bucket a full store gives up.
//
// How much of a bucket is used cannot tell a flood from a customer, since a flood can fill its
// buckets as well as anyone. So buckets are put in classes by what callers cannot choose, and
// usage is compared only within a class.
//
// The lowest class gives way first, but only down to its share of the store. Without that, a
// flood of monthly buckets would leave no room for any limit by the second until the month's end.
package eviction

import (
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

// A Class is how much is lost when a bucket is forgotten. Snapshots store the values.
type Class uint8

// The classes, in the order in which they give way.
const (
	Brief      Class = iota // a period under an hour
	Hours                   // a period under a week
	Weeks                   // any longer period
	Registered              // any period, in a bucket of which callers cannot make more

	// Classes is how many there are.
	Classes = 4
)

// ShareOfStore says that a class is sure of one part in this many of a store.
const ShareOfStore = 8

const (
	hour = int64(time.Hour / time.Microsecond)
	week = 7 * 24 * hour
)

// ClassOf returns the class of a request's bucket.
func ClassOf(r *backend.Request) Class {
	if r.Registered {
		return Registered
	}
	return ClassOfPeriod(r.Shape.Period)
}

// ClassOfPeriod returns the class of a bucket that lasts so many microseconds.
func ClassOfPeriod(period int64) Class {
	switch {
	case period < hour:
		return Brief
	case period < week:
		return Hours
	}
	return Weeks
}

// Choose returns the class that must give up a bucket, given how much of the store's limit each
// takes up. It never returns an empty one, unless all are.
func Choose(weights [Classes]int, limit int) Class {
	heaviest := Brief
	for class := range Class(Classes) {
		if weights[class] > limit/ShareOfStore {
			return class
		}
		if weights[class] > weights[heaviest] {
			heaviest = class
		}
	}
	return heaviest
}
