// Package storage is what the stores in backend and the state in server have in common
// where they keep data: the frame of a snapshot, and the keys and replies of Redis.
package storage
