// Package ruletest reads timelines of calls and their expected answers, and plays them
// against the service itself on a virtual clock. It is what tollgate test runs.
//
// Each test gets a replica of its own from server.StartOffline, which decides calls with the
// code that serves them. A test can therefore wait for a month in no time, and always gets
// the same answers. In exchange it shows one replica with its buckets in memory, and nothing
// of Redis, of outages or of races between replicas.
//
// Parse is strict, since the worst test is one that passes without checking anything. An
// unknown key, a key without a value, and a test that expects nothing are all faults. The
// functions that read a file note each fault and go on, so that one run shows them all. What
// they return after a fault may be incomplete, and is never played.
package ruletest
