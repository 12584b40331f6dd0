package history

import (
	"context"
	"crypto/rand"
	_ "embed" // for the scripts
	"errors"
	"strconv"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/internal/storage"
	"github.com/tollgate-rls/tollgate/server/internal/state/redisdoor"
)

var (
	//go:embed ledger_read.lua
	ledgerReadLua string
	//go:embed ledger_write.lua
	ledgerWriteLua string

	ledgerReadScript  = redisdoor.NewTimedScript(ledgerReadLua)
	ledgerWriteScript = redisdoor.NewTimedScript(ledgerWriteLua)
)

// These are the parts of ledger_read.lua's reply.
const (
	replyNow = iota
	replyRevision
	replyRounds
	replyLastRound
	replyCounted
	replyEpoch
	replyText
	replyParts
)

// ledgerKey is no table's, since their hash tags end in a shard's number.
func (s *redisStore) ledgerKey() string { return s.keyStart + "ledger}" }

// now returns Redis's time, as of the ledger's last sync.
func (s *redisStore) now() time.Time {
	if s.door.Clock != nil {
		return s.door.Clock()
	}
	// Only the time that has passed is taken from this machine, since its clock may be set meanwhile.
	if read := s.clock.Load(); read != nil {
		return read.redis.Add(time.Since(read.local))
	}
	return time.Now()
}

// A clockReading is one instant by two clocks.
type clockReading struct{ redis, local time.Time }

func (s *redisStore) runOnLedger(ctx context.Context, script *goredis.Script, args ...any) (any, error) {
	return s.run(ctx, script, []string{s.ledgerKey()}, append([]any{s.door.Time()}, args...))
}

func (s *redisStore) readBook(ctx context.Context, known stamp, wrote bool) (shelved, error) {
	reply, err := s.runOnLedger(ctx, ledgerReadScript, known.epoch, known.revision, wrote)
	if err != nil {
		return shelved{}, err
	}
	parts, err := storage.Texts(reply)
	if err != nil || len(parts) != replyParts {
		return shelved{}, storage.UnexpectedReply(reply, "a ledger")
	}
	var numbers [replyEpoch]int64
	var faults [replyEpoch]error
	for i := range numbers {
		numbers[i], faults[i] = strconv.ParseInt(parts[i], 10, 64)
	}
	if err := errors.Join(faults[:]...); err != nil {
		return shelved{}, err
	}
	s.clock.Store(&clockReading{redis: time.UnixMicro(numbers[replyNow]), local: time.Now()})
	return shelved{
		stamp:     stamp{epoch: parts[replyEpoch], revision: numbers[replyRevision]},
		text:      parts[replyText],
		rounds:    numbers[replyRounds],
		lastRound: time.UnixMicro(numbers[replyLastRound]),
		counted:   numbers[replyCounted] == 1,
	}, nil
}

func (s *redisStore) writeBook(ctx context.Context, old stamp, text string) (stamp, error) {
	next := stamp{epoch: old.epoch, revision: old.revision + 1}
	if next.epoch == "" {
		next.epoch = rand.Text()
	}
	reply, err := s.runOnLedger(ctx, ledgerWriteScript, old.epoch, old.revision, next.epoch, text)
	if err != nil {
		return stamp{}, err
	}
	written, err := storage.WholeNumber(reply)
	if err == nil && written == 0 {
		err = ErrConflict
	}
	return next, err
}

// earlierLoss suspects a Redis that evicts keys with no TTL. It may have had a ledger, and
// evicted that along with the tables while no replica was running.
func (s *redisStore) earlierLoss(ctx context.Context) (Gap, bool) {
	servers, _ := s.door.Evictions(ctx) // One that will not say is taken to be safe.
	for _, server := range servers {
		if server.AnyKey && server.Keys > 0 {
			return newGap(everyDomain, time.Time{}, s.now(), "Redis has evicted keys, and has no record of what history it had"), true
		}
	}
	return Gap{}, false
}
