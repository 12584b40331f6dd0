package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/yamlfile"
	"github.com/tollgate-rls/tollgate/server"
)

// The levels of findings. A check of Redis has one more, for what could not be learnt.
const (
	levelFault   = "fault"
	levelWarning = "warning"
	levelNote    = "note"
	levelUnknown = "unknown"
)

// A checkReport is all that check has found. It is what --json prints.
type checkReport struct {
	OK       bool                 `json:"ok"`
	Domains  []domainSummary      `json:"domains"`
	Redis    []server.RedisReport `json:"redis,omitempty"`
	Findings []finding            `json:"findings"`

	hasRules bool
}

type domainSummary struct {
	Name   string `json:"name"`
	Limits int    `json:"limits"`
	Meters int    `json:"meters"`
	Plans  int    `json:"plans"`
}

type finding struct {
	Level string `json:"level"`
	// Source is rules, envoy, redis or per-second-redis.
	Source  string `json:"source"`
	File    string `json:"file,omitempty"`
	Line    int    `json:"line,omitempty"`
	Column  int    `json:"column,omitempty"`
	Message string `json:"message"`
	Fix     string `json:"fix,omitempty"`

	// text is the finding as a line, with its place.
	text string
}

func newCheckReport() *checkReport {
	return &checkReport{Domains: []domainSummary{}, Findings: []finding{}}
}

// add makes a finding of an error, or one of each if it joins several.
func (r *checkReport) add(level, source string, err error) {
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		for _, part := range joined.Unwrap() {
			r.add(level, source, part)
		}
		return
	}
	f := finding{Level: level, Source: source, Message: err.Error(), text: err.Error()}
	if fault, ok := errors.AsType[yamlfile.Fault](err); ok {
		f.File = fault.File
		f.Line = fault.Line
		f.Column = fault.Column
		f.Message = fault.Message
	}
	r.Findings = append(r.Findings, f)
}

func (r *checkReport) addRules(rules *config.Rules) {
	r.hasRules = true
	for _, warning := range rules.Warnings {
		r.add(levelWarning, "rules", warning)
	}
	for _, domain := range rules.Domains {
		r.Domains = append(r.Domains, domainSummary{
			Name:   domain.Name,
			Limits: len(slices.Collect(domain.Limits())),
			Meters: len(domain.Meters),
			Plans:  len(domain.Plans),
		})
	}
}

func (r *checkReport) addRedis(redis server.RedisReport) {
	r.Redis = append(r.Redis, redis)
	for _, found := range redis.Findings {
		r.Findings = append(r.Findings, finding{
			Level:   string(found.Level),
			Source:  strings.ToLower(strings.ReplaceAll(redis.Name, " ", "-")),
			Message: found.Message,
			Fix:     found.Fix,
			text:    redis.Name + ": " + forTerminal(found.Message),
		})
	}
}

func (r *checkReport) countOf(level string) (n int) {
	for _, f := range r.Findings {
		if f.Level == level {
			n++
		}
	}
	return n
}

// verdict returns an error if the check fails.
func (r *checkReport) verdict(strict bool) error {
	warnings := r.countOf(levelWarning)
	if faults := r.countOf(levelFault); faults > 0 {
		return fmt.Errorf("FAIL: %s, %s", count(faults, "fault"), count(warnings, "warning"))
	}
	if strict && warnings > 0 {
		return fmt.Errorf("FAIL: %s, with --strict", count(warnings, "warning"))
	}
	return nil
}

func (r *checkReport) printJSON(w io.Writer) error {
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	return encoder.Encode(r)
}

func (r *checkReport) printFindings(w io.Writer) {
	for _, f := range r.Findings {
		fmt.Fprintf(w, "%s (%s)\n", f.text, f.Level)
		if f.Fix != "" {
			fmt.Fprintln(w, "  fix:", f.Fix)
		}
	}
}

// printSummary prints a line for each domain and each server, and the verdict if it is good.
func (r *checkReport) printSummary(w io.Writer) {
	for _, d := range r.Domains {
		fmt.Fprintf(w, "%s: %s, %s, %s\n", d.Name, count(d.Limits, "limit"), count(d.Meters, "meter"), count(d.Plans, "plan"))
	}
	for _, redis := range r.Redis {
		printRedis(w, redis)
	}
	if !r.OK {
		return
	}
	var counts []string
	if r.hasRules {
		counts = append(counts, count(len(r.Domains), "domain"))
	}
	counts = append(counts, count(r.countOf(levelWarning), "warning"))
	if unknown := r.countOf(levelUnknown); unknown > 0 {
		counts = append(counts, fmt.Sprintf("%d unknown", unknown))
	}
	fmt.Fprintln(w, "OK:", strings.Join(counts, ", "))
}

func printRedis(w io.Writer, redis server.RedisReport) {
	if len(redis.Servers) == 0 {
		return // Its fault says all that is known.
	}
	fmt.Fprintf(w, "%s: %s\n", redis.Name, redis.Topology)
	table := newTable(w)
	fmt.Fprintln(table, "  SERVER\tVERSION\tEVICTION\tPERSISTENCE\tROUND TRIP")
	for _, s := range redis.Servers {
		fmt.Fprintf(table, "  %s\t%s\t%s\t%s\t%.2f ms\n",
			forTerminal(s.Address), forTerminal(s.Version), forTerminal(s.Eviction), s.Persistence, s.RoundTripMs)
	}
	_ = table.Flush() // It fails only if w does, like the lines around it.
	if len(redis.Tried) > 0 {
		fmt.Fprintln(w, "  tried:", strings.Join(redis.Tried, ", "))
	}
}
