package ratelimitstats

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/background"
)

const (
	maxPacket   = 1400 // fits a UDP datagram on any network
	sendTimeout = 2 * time.Second
)

// SendStatsD sends the statistics at each flush interval, and once more when ctx ends.
func (s *Stats) SendStatsD(ctx context.Context, log *slog.Logger) {
	changes := &feed{stats: s}
	out := &statsD{settings: s.settings, suffix: tagSuffix(s.settings.Tags)}
	failing := false
	send := func(context.Context) {
		err := out.send(changes)
		// Only the first of a run of failures is logged.
		if err != nil && !failing {
			log.Warn("cannot send to StatsD; will keep trying", "error", err)
		}
		failing = err != nil
	}
	background.Loop{Period: s.settings.FlushInterval, Work: send, Last: send}.Run(ctx)
}

// statsD is a sink that writes lines to a StatsD or DogStatsD server, over a new connection for each flush.
type statsD struct {
	settings *config.RatelimitStats
	suffix   string

	conn   net.Conn
	packet []byte // the lines that are not sent yet
	err    error  // the flush's first failure, after which its other lines are dropped
}

// send connects before it takes anything from the feed, so that counts wait while the
// server cannot be reached. Those that it has taken are lost if a write then fails.
func (s *statsD) send(f *feed) (err error) {
	if s.conn, err = net.DialTimeout(s.settings.StatsDNetwork, s.settings.StatsDAddr, sendTimeout); err != nil {
		return err
	}
	defer s.conn.Close()
	s.err = s.conn.SetWriteDeadline(time.Now().Add(sendTimeout))
	f.flush(s)
	s.sendPacket()
	return s.err
}

func (s *statsD) sendPacket() {
	if s.err == nil && len(s.packet) > 0 {
		_, s.err = s.conn.Write(s.packet)
	}
	s.packet = s.packet[:0]
}

func (s *statsD) count(name string, increase uint64) { s.write(name, fmt.Sprintf("%d|c", increase)) }
func (s *statsD) gauge(name string, value uint64)    { s.write(name, fmt.Sprintf("%d|g", value)) }

// timing sends many equal timings in few lines. A line with a sample rate of 1/n stands for
// n timings, and there is one for each power of two in times. Other rates would lose counts
// to rounding.
func (s *statsD) timing(name string, milliseconds int, times uint64) {
	for weight := uint64(1); weight <= times; weight *= 2 {
		if times&weight == 0 {
			continue
		}
		value := fmt.Sprintf("%d|ms", milliseconds)
		if weight > 1 {
			value += "|@" + strconv.FormatFloat(1/float64(weight), 'f', -1, 64)
		}
		s.write(name, value)
	}
}

func (s *statsD) write(name, value string) {
	line := name + s.suffix + ":" + value + "\n"
	if s.settings.DogStatsD {
		name, tags := s.rewrite(name)
		line = name + ":" + value + tags + "\n"
	}
	if len(s.packet)+len(line) > maxPacket {
		s.sendPacket()
	}
	s.packet = append(s.packet, line...)
}

var groupReference = regexp.MustCompile(`\$(\d+)`)

// rewrite applies the first rewrite that matches, and words the tags for DogStatsD.
func (s *statsD) rewrite(name string) (newName, tags string) {
	all := map[string]string{}
	maps.Copy(all, s.settings.Tags)
	newName = name
	for _, r := range s.settings.Rewrites {
		match := r.Pattern.FindStringSubmatchIndex(name)
		if match == nil {
			continue
		}
		expand := func(template string) string {
			// Go would read $1_total as a group named "1_total", so $1 is first made ${1}.
			braced := groupReference.ReplaceAllString(template, "$${$1}")
			return string(r.Pattern.ExpandString(nil, braced, name, match))
		}
		newName = expand(r.Name)
		for key, template := range r.Tags {
			all[key] = expand(template)
		}
		break
	}
	separator := "|#"
	for _, key := range slices.Sorted(maps.Keys(all)) {
		tags += separator + key + ":" + strings.ReplaceAll(all[key], ",", "_")
		separator = ","
	}
	return newName, tags
}
