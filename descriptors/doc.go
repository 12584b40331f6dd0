// Package descriptors translates a call, by its rules, into requests for tokens. It decides
// which buckets a call draws on and what it asks of each. Whether the call passes is for a
// store to say: this package does no I/O and reads no clock.
//
// The work has three steps.
//
// # Compile
//
// [Compile] turns a rule set into an [Index], once for each load of the rules. It arranges
// sibling rules for look-up, and works out for each limit the numbers that a store needs and
// the end of its buckets' keys. An Index never changes, so all calls share one.
//
// # Match
//
// [Bill.Match] starts the [Bill] of one [Call]. It follows each descriptor down the rules, one
// entry to a level, and records the outcome as an [Item]. At each level it prefers an exact
// value, then a pattern, a regular expression, a network, and last the key alone. It never goes
// back to try another rule, and a descriptor matches only a rule of its own depth. A descriptor
// that carries a receipt is read as a settlement of an earlier call, and matches no rule.
//
// If a rule applies plans, Match leaves the consumer's ID in the item. Looking that consumer up
// may take I/O, so the caller does it, and fills in the rest of [Item.Consumer] before Price.
//
// # Price
//
// [Bill.Price] lists a [Line] for each limit that applies to each item, and beside it the
// [backend.Request] that the line makes of its bucket. The caller gives all the requests to a
// [backend.Store] at once, and reads the results in the same order.
//
// A bucket holds a fixed number of tokens, [backend.MaxCapacity] unless its rule asks for fewer,
// whatever its limit is. The limit only sets the price:
//
//	tokens = capacity x hits x cost x weight / burst
//
// Under 100 requests a day, one request costs a hundredth of the bucket. A key does not name
// the amount, so raising that limit to 200 keeps the bucket and halves the price. The
// arithmetic is in integers. A price is rounded down, unless its rule asks for random rounding,
// and stops at [backend.MaxTokens], which no bucket can pay. Two kinds of bucket count in whole
// units instead: that of max_concurrent counts places, and a [backend.Counter] counts hits.
//
// # Looking without charging
//
// [Bill.Explain] says in words why a priced bill is as it is. [Index.Diff] reports what a change
// of rules would do to calls and their buckets, and names those with the same code as Price.
package descriptors
