// Package process looks after what the whole process shares: its memory, and its
// standard error.
package process
