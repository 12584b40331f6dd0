package envoycheck

import "regexp"

// These find what a format or an expression reads.
var (
	responseHeaders = regexp.MustCompile(`%(RESP|RESPONSE_HEADER)\(|` + responseHeadersInCEL)
	headersInCEL    = regexp.MustCompile(responseHeadersInCEL)
	response        = regexp.MustCompile(
		`%(RESP|RESPONSE_HEADER|TRAILER|RESPONSE_TRAILER|RESPONSE_CODE|BYTES_SENT)[(%]|` + startInCEL + `response[.\[]`)
)

const (
	// startInCEL is what comes before a variable, and not before a field or inside a name in quotes.
	startInCEL           = `(?:^|[^\w.'":-])`
	responseHeadersInCEL = startInCEL + `response(?:\.headers\b|\[['"]headers['"]\])`
)

const throughMetadata = "copy the header with the header_to_metadata filter, and read it from the dynamic metadata"

// warnOfAmounts finds the amounts that Envoy ignores or cannot read.
func (c *checker) warnOfAmounts() {
	for _, made := range distinct(c.ours) {
		for _, sent := range made.descriptors {
			c.warnOfHits(sent, made.isPlain)
			for _, e := range sent.entries {
				if headersInCEL.MatchString(e.expression) {
					c.warnings.add(e.at, "the expression of a descriptor cannot see response.headers, "+
						"so %q never has the header's value; "+throughMetadata, e.key)
				}
			}
		}
	}
	if c.version.lacks(readsEventStreams) {
		for _, at := range c.envoy.streamReaders {
			c.warnings.add(at, "Envoy %s has no sse_to_metadata filter, and refuses this config; use %s or later",
				c.version, readsEventStreams)
		}
	}
	if c.version.lacks(oldestKnown) && len(c.ours) > 0 {
		c.notes.add(c.ours[0].filter.at, "Envoy %s is checked as %s, the oldest that is known, and may read less",
			c.version, oldestKnown)
	}
}

func (c *checker) warnOfHits(sent *descriptor, isPlain bool) {
	hits := sent.GetHitsAddend()
	if hits == nil {
		return
	}
	at := sent.at.get("hits_addend")
	isDefault := hits.GetNumber().GetValue() == 1 && !hits.GetIsNegativeHits()
	switch {
	case hits.GetIsNegativeHits() && c.version.lacks(readsNegativeHits):
		c.warnings.add(at, "Envoy %s has no is_negative_hits, and refuses this config; use %s or later",
			c.version, readsNegativeHits)
	case isPlain && !isDefault:
		c.warnings.add(at, "Envoy ignores hits_addend in the plain rate_limits of a route or a virtual host; "+
			"move the list into the filter's own rate_limits, or into a RateLimitPerRoute under typed_per_filter_config")
	case !sent.GetApplyOnStreamDone() && response.MatchString(hits.GetFormat()):
		c.warnings.add(at, "hits_addend reads the response before there is one, so Envoy drops the descriptor or "+
			"sends 0; add apply_on_stream_done: true")
	case c.cannotReadHits(sent):
		c.warnings.add(at, "hits_addend cannot see response headers in Envoy %s, so the amount is never sent; "+
			throughMetadata+" with %%DYNAMIC_METADATA(...)%%, or use %s or later", c.version, readsResponseHeaders)
	case c.version == 0 && responseHeaders.MatchString(hits.GetFormat()):
		c.notes.add(at, "hits_addend sees response headers only from Envoy %s on; give --envoy-version to check that",
			readsResponseHeaders)
	}
}

// cannotReadHits reports whether the version of Envoy is too old for a descriptor's hits_addend.
func (c *checker) cannotReadHits(sent *descriptor) bool {
	return c.version.lacks(readsResponseHeaders) && responseHeaders.MatchString(sent.GetHitsAddend().GetFormat())
}
