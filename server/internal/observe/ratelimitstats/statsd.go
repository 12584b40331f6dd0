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
)

const (
	maxPacket   = 1400 // fits a UDP datagram on any network
	sendTimeout = 2 * time.Second
)

// SendStatsD sends the statistics at each flush interval, and once more when ctx ends.
func (s *Stats) SendStatsD(ctx context.Context, log *slog.Logger) {
	f, out := &feed{stats: s}, &statsD{settings: s.settings, suffix: tagSuffix(s.settings.Tags)}
	ticker := time.NewTicker(s.settings.FlushInterval)
	defer ticker.Stop()
	for failing := false; ctx.Err() == nil; {
		select {
		case <-ctx.Done():
		case <-ticker.C:
		}
		err := out.send(f)
		if err != nil && !failing {
			log.Warn("cannot send to StatsD; will keep trying", "error", err)
		}
		failing = err != nil
	}
}

type statsD struct {
	settings *config.RatelimitStats
	suffix   string

	conn   net.Conn
	packet []byte
	err    error
}

// send connects first, so that counts wait while the server is away.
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

// timing sends one line for each power of two in times, as a sample rate that
// stands for that many. Other rates would lose counts to rounding.
func (s *statsD) timing(name string, milliseconds int, times uint64) {
	for weight := uint64(1); weight <= times; weight *= 2 {
		if value := fmt.Sprintf("%d|ms", milliseconds); times&weight == 1 {
			s.write(name, value)
		} else if times&weight != 0 {
			s.write(name, value+"|@"+strconv.FormatFloat(1/float64(weight), 'f', -1, 64))
		}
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
			return string(r.Pattern.ExpandString(nil, groupReference.ReplaceAllString(template, "$${$1}"), name, match))
		}
		newName = expand(r.Name)
		for key, template := range r.Tags {
			all[key] = expand(template)
		}
		break
	}
	separator := "|#"
	for _, key := range slices.Sorted(maps.Keys(all)) {
		tags, separator = tags+separator+key+":"+strings.ReplaceAll(all[key], ",", "_"), ","
	}
	return newName, tags
}
