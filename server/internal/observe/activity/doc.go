// Package activity keeps what each replica has lately seen, and shares it with the other
// replicas, so that the console of any one of them can show them all.
//
//	calls -> Recent -> Reporter -> Redis -> Reporter.Gather -> Fleet -> the admin API
//
// Its figures are for looking at, never for billing. They take bounded memory however many
// rules and callers there are, so past a bound some go uncounted. They do not outlast a
// replica by more than a few minutes. No call waits for them to be shared, and when Redis
// is away each replica shows its own alone.
package activity
