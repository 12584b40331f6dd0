// Package storage is what the stores in backend and the state in server have in common
// where they keep data: the frame of a snapshot, a bbolt file that is safe to use when it
// is damaged, and the keys and replies of Redis.
//
// It knows nothing of what the data means. All that it writes is part of a released format.
package storage
