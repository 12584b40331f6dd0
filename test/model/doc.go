// Package model holds a fleet of replicas to docs/promises.md. It is a second, slow and
// simple reading of the documentation, against which random rules, calls and failures are
// checked. It imports nothing of the product, so that the two cannot share a mistake, and
// it must stay so. TestModel, in package server, supplies the real [Fleet]:
//
//	go test ./server -run Model                                  # the usual seeds
//	go test ./server -run Model -seed 1000 -seeds 5000 -timeout 1h
//
// # How a run goes
//
//  1. [Generate] turns a seed into a [Scenario]: how many replicas there are and whether
//     they share a Redis, a rule file, and a timeline of steps (generator.go). A step is
//     a wait and then an event, such as a call, a settlement, a reload or an outage.
//  2. [Play] does each event to the fleet, on a virtual clock, and tells a ledger of the
//     event and its answer (player.go).
//  3. For a call, the ledger lists the lines: each limit that should apply to each
//     descriptor, with the buckets that it counts in (lines.go). A checker pairs each line
//     with what that limit said, checks it against what the buckets should hold, and then
//     counts the call's charges (calls.go).
//  4. The first answer that breaks a promise ends the run with a [Fault]. [Shrink] takes
//     steps and rules away for as long as a fault of that kind remains (shrinker.go).
//
// # Least and most
//
// The documentation often allows more than one outcome: a peer's charge may not have arrived
// yet, or calls that came together may have been served in any order. So the ledger keeps
// each amount as a span, the least and the most that it can be, in plain units. Mostly the two
// are equal. A limit is at fault if it admits what the least usage has no room for, denies
// what the most has room for, or reports a remainder outside the span. Any other answer is
// taken as what happened. A span that is too wide lets a bug through, and one that is too
// narrow fails a correct product, so each widening should follow from the documentation.
//
// # Which check holds which promise
//
// A fault's Kind starts with the promise's letter if it is about one. The other kinds hold
// the product to the rest of the documentation.
//
// A. A limit admits no more than it says:
//
//	pairChecks          ledger.go     the right limits apply
//	checkVerdict        verdicts.go   what is admitted fits
//	checkRemaining      verdicts.go   no usage is lost
//	checkTurn           holds.go      a leaky bucket holds a call until its turn
//	outflow.add         crowds.go     calls that come together fit, and are spaced
//	checkPlaces         places.go     no more calls are in flight than a limit has places
//
// B. Settling corrects what that call was charged:
//
//	checkIssued         settle.go     a metered call gets a receipt
//	settle              settle.go     it is accepted; later remainders show what it changed
//
// C. Replicas do not change the answer:
//
//	checkRemembered     calls.go      a denial is not repeated for too long
//	checkOvershoot      estimated.go  an estimated limit keeps within its error
//	checkWeight         weights.go    a learned weight reaches every replica
//	checkStore          outage.go     on_store_error answers when Redis is away, and only then
//	countShare          outage.go     replicas keep to their shares
//	checkWhatWasLeft    sightings.go  a share of a long limit is one of what its replica saw left
//	checkShareWait      outage.go     a denial by a share alone says to wait seconds
//	checkRefusal        refusals.go   what needs no store is denied under every on_store_error
//	isCertainlyDenied   refusals.go   such a call does not fail
//
// D. A call is denied only by a limit that is enforced, for usage that was really made:
//
//	checkAnswer         calls.go      a denied call has exceeded an enforced limit
//	checkDenial         verdicts.go   what is denied does not fit
//	checkRemaining      verdicts.go   no usage is invented
//	checkNoPlaceIsFree  places.go     a place is denied only if all are held, in a crowd too
//	checkDelay          holds.go      a limit that delays waits, if that is enough
//	checkNewBans        bans.go       a ban is made when it is earned, and only then
//	checkGuard          guard.go      max_acceleration trips on a rise, and only then
//	checkGrowth         growth.go     max_growth trips only on several weights that grew
//
// One check of D needs no ledger. [CompareWithoutShadow] plays a scenario of [GenerateTrial]
// twice, the second time with everything that is in shadow removed. Every call must get the
// same code after the same wait (trial.go). TestModelWithoutShadow runs it.
//
// E. A bill equals what was served:
//
//	book                bills.go      what each call is billed, to which plan, group and cycle
//	outcomes, isRepeat  outcomes.go   what a receipt that comes back makes of that, and only once
//	checkReport         report.go     the usage report has those sums, to the millionth
//	report              report.go     a reported amount always lands
//
// The rest:
//
//	checkForecast       dry_run.go    a dry run says what the next call gets, in shadow and outages too
//	checkBansInForce    bans.go       a ban is enforced, on every replica
//	checkCalendarWait   calendar.go   a day or a month ends at midnight in its zone
//	checkCycleWait      cycles.go     a plan's month ends on its cycle day
//
// Nothing caches a record before an outage. So pairChecks and checkReport also hold a replica
// to the plan and the bill of a consumer that it has not met. [GenerateOutages] draws scenarios
// in which that is common, and so are well-used long buckets. TestModelInOutages plays them.
//
// Resets and lifted bans (resets.go), and hang-ups and deploys (hangups.go), have no checks of
// their own. They change what the ledger expects, and the checks above then hold later calls to that.
//
// # Where to add a feature
//
//   - A rule key: a field of limit and its YAML in rules.go, a draw in generate_rules.go, and
//     an entry of limitSimplifiers in shrinker.go.
//   - A kind of step: an event type in scenario.go, its play method in player.go, a case in
//     trial.go, and a draw in generate_steps.go. It must do nothing where it makes no sense,
//     since shrinking takes away the steps before it.
//   - A key of a meter: meters.go. What a call is billed: bills.go.
//   - Which limits apply, or to which bucket: lines.go.
//   - A way of counting: a tally, beside window.go and level.go, and a case in newTally.
//   - A check: a method of checker in the file of its topic. Call it from beginCheck if it
//     does not depend on what the buckets hold, and otherwise from ledger.call and ledger.crowd.
//   - Something more to ask of the product: [Fleet] or [Check], and server/model_fleet_test.go.
//
// All draws come from one stream of random numbers, so to add, remove or reorder a draw gives
// most seeds another scenario. That is to be expected of a new feature, but a failure's seed
// then no longer reproduces it.
package model
