// Package history keeps what each consumer used, by the hour and by the day.
//
// A Recorder sums usage in memory, so a call waits for no store, and adds it to a Store
// every few seconds. Stores know only names and bytes, so all the arithmetic is here, once.
//
// Users invoice from this history, so usage is never counted twice. A write reads a
// volume's rows, adds to them, and replaces them if no other replica has meanwhile. It
// has a serial number, so that one whose reply was lost can be sent again.
//
// Usage can be lost, though. A replica that crashes loses what it had not written, and one
// that cannot write holds usage only up to its Bounds. Before it drops any, it pools the
// usage of ids that have no record, since callers can invent those at will.
//
// The files follow usage on its way:
//
//	recorder.go  sums each call into an entry for its consumer and hour
//	flush.go     gathers entries into batches, and sends each until it lands
//	merge.go     works out the write that adds a batch to the stored rows
//	row.go       encodes those rows
//	shares.go    keeps beside the usage the plan, group and cycle of subscription.go
//	store.go     says how they are laid out, in memory.go, file.go or redis.go
//	portions.go  reads rows back
//	periods.go   sums one consumer's usage, groups.go a group's, and totals.go everyone's
//	ledger.go    lists the tables that there should be, and upkeep.go expires those in Redis
//	gaps.go      says what a reading lacks, if usage has been lost
package history
