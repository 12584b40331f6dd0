package envoycheck

import (
	"errors"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/usertext"
	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

// The parts that matter are known by their fields, and not by where they stand. So one reader
// serves a bootstrap, a config_dump, an xDS file and a fragment. Only the rate limit messages are
// decoded into go-control-plane's types: those of listeners and connection managers would be
// linked into serve too, and cost every replica memory.

// An envoyConfig is what some files say about rate limits.
type envoyConfig struct {
	// version is the oldest that a config_dump states, or zero.
	version Version
	// mayFormatValues is set if Envoy may substitute %...% in a descriptor_value.
	mayFormatValues bool
	// setsHitsInState is set if something may give a call its hits through filter state.
	setsHitsInState bool

	managers []*manager
	// staticManagers counts those that are written in a bootstrap.
	staticManagers int
	// listenerSource is a bootstrap's lds_config, if any has one.
	listenerSource part
	// tables are the route configurations that stand apart from any manager.
	tables []*table
	// patches are the other parts that stand alone.
	patches []*patch
	// discovered are the filter configs that come over ECDS.
	discovered []*filter
	// filterNames has those of all HTTP filters, of any kind.
	filterNames []string
	// overrides are all the per-route configs of the rate limit filter's type.
	overrides []*override

	// written holds every descriptor, whether or not it is sent.
	written []*descriptor
	byPart  map[part]*descriptor

	neighbours
	reader yamlfile.Reader
	// recognised counts the parts of an Envoy config that were found.
	recognised int
}

// A manager is an HTTP connection manager.
type manager struct {
	at      part
	filters []*filter
	// table is nil unless its routes are written in place.
	table *table
	// tableName is the name of its routes over RDS. It is "" for scoped routes.
	tableName string
}

func read(files []config.File) (*envoyConfig, error) {
	e := &envoyConfig{byPart: map[part]*descriptor{}}
	// Envoy accepts a key that is given twice.
	e.reader.Lenient = true
	e.readSwitches(files)
	for _, file := range files {
		before := e.recognised
		faults := len(e.reader.Faults)
		e.readFile(file.Name, file.Data)
		if e.recognised == before && len(e.reader.Faults) == faults {
			e.reader.Faults = append(e.reader.Faults, yamlfile.Fault{File: file.Name, Message: notEnvoy})
		}
	}
	return e, errors.Join(e.reader.Faults...)
}

const notEnvoy = "this has no listener, route or filter of Envoy's; " +
	"--envoy takes a bootstrap config, a config_dump, an EnvoyFilter or an EnvoyPatchPolicy"

// readSwitches looks for what changes how actions work. A search of the text also finds a name
// that is in a script, or in a runtime layer of either form.
func (e *envoyConfig) readSwitches(files []config.File) {
	mention := func(words ...string) bool {
		return slices.ContainsFunc(files, func(file config.File) bool {
			text := string(usertext.Decode(file.Data))
			return slices.ContainsFunc(words, func(word string) bool { return strings.Contains(text, word) })
		})
	}
	showsRuntime := mention("static_resources", "staticResources")
	e.mayFormatValues = !showsRuntime || mention("enable_formatter_for_ratelimit_action_descriptor_value",
		"rtds_layer", "rtdsLayer", "disk_layer", "diskLayer")
	e.setsHitsInState = mention("envoy.ratelimit.hits_addend")
}

func (e *envoyConfig) readFile(name string, data []byte) {
	for _, document := range e.reader.Documents(name, asYAML(data), math.MaxInt) {
		e.search(part{document}, selector{})
	}
}

// search finds the parts of Envoy's config in a document, or in a patch for some proxies.
func (e *envoyConfig) search(root part, where selector) {
	root.walk(func(p part) bool {
		if !p.IsMap() {
			return true
		}
		return !e.readManifest(p) && !e.readWhole(p) && !e.readPiece(p, where)
	})
}

// readManifest reads a Kubernetes object, and reports whether the part is one.
func (e *envoyConfig) readManifest(p part) bool {
	kind := p.get("kind").text()
	if kind == "" || strings.HasSuffix(kind, "List") {
		return false
	}
	switch kind {
	case "EnvoyFilter":
		e.readEnvoyFilter(p)
	case "EnvoyPatchPolicy":
		e.readPatchPolicy(p.get("spec"))
	case "ConfigMap":
		e.readConfigMap(p.get("data"))
	}
	return true
}

func (e *envoyConfig) readConfigMap(data part) {
	for _, value := range data.fields() {
		text := value.text()
		isEnvoys := strings.Contains(text, "filter_chains") || strings.Contains(text, "virtual_hosts")
		if isEnvoys {
			// A block begins on the line after its key. With these lines before it, its own
			// lines have the numbers that they have in the file.
			start := value.Remark("")
			e.readFile(start.File, []byte(strings.Repeat("\n", start.Line)+text))
		}
	}
}

// readWhole reads a bootstrap or a config_dump, and reports whether the part is one.
func (e *envoyConfig) readWhole(p part) bool {
	switch {
	case p.has("static_resources"), p.has("dynamic_resources"):
		// Whatever else is at the top is no config, such as a place to keep anchors.
		e.recognised++
		before := len(e.managers)
		e.search(p.get("static_resources", "listeners"), selector{})
		e.staticManagers += len(e.managers) - before
		e.listenerSource = p.get("dynamic_resources", "lds_config").or(e.listenerSource)
	case p.has("configs"):
		e.readDump(p.get("configs").items())
	case p.has("active_state"):
		// Beside it may be the listener's last config, its next, and one that was refused.
		e.search(p.get("active_state"), selector{})
	case isField(p.Name(), "error_state"), isField(p.Name(), "draining_state"):
	case p.has("static_route_configs"):
		// Those repeat the routes that are written in the listeners.
		e.search(p.get("dynamic_route_configs"), selector{})
	default:
		return false
	}
	return true
}

func (e *envoyConfig) readDump(sections []part) {
	hasListeners := slices.ContainsFunc(sections, func(section part) bool {
		return section.has("static_listeners") || section.has("dynamic_listeners")
	})
	for _, section := range sections {
		bootstrap := section.get("bootstrap")
		e.noteVersion(bootstrap.get("node", "user_agent_build_version", "version"))
		repeatsListeners := bootstrap.Present() && hasListeners
		if !repeatsListeners {
			e.search(section, selector{})
		}
	}
}

func (e *envoyConfig) noteVersion(version part) {
	minor, err := strconv.Atoi(version.get("minor_number").text())
	if err != nil {
		return
	}
	if e.version == 0 || Version(minor) < e.version {
		e.version = Version(minor)
	}
}

// readPiece reads a manager, or some filters or routes that stand alone. It reports whether the
// part is one of those.
func (e *envoyConfig) readPiece(p part, where selector) bool {
	hasRoutes := p.has("route_config") || p.has("rds") || p.has("scoped_routes")
	switch {
	case p.has("http_filters") && hasRoutes:
		e.readManager(p)
	case p.has("ecds_filter"):
		e.discovered = append(e.discovered, e.readFilters(p.get("ecds_filter"))...)
	case p.has("virtual_hosts"), p.has("vhds"):
		e.tables = append(e.tables, e.readTable(p))
	case isField(p.Name(), "typed_extension_protocol_options"):
		// The filters in there are a cluster's.
		return true
	case p.has("http_filters"):
		e.addFilterPatch(p.get("http_filters"), where)
		for name, value := range p.fields() {
			if !isField(name, "http_filters") {
				e.search(value, where)
			}
		}
	case isRateLimitFilter(p):
		e.addFilterPatch(p, where)
	case p.has("routes") && p.has("domains"):
		e.tables = append(e.tables, &table{routes: e.readHost(p, nil)})
	case p.has("match") && p.has("route"):
		e.tables = append(e.tables, &table{routes: e.readRoute(p, nil, nil)})
	case p.has("@type"):
		return e.readNeighbour(p)
	case p.get("rate_limits").firstItem().has("actions"), p.has("typed_per_filter_config"):
		e.addScopePatch(hostLevel, p, where)
	default:
		return false
	}
	e.recognised++
	return true
}

// lacksListeners reports whether there are listeners that come over LDS, and no file has them.
func (e *envoyConfig) lacksListeners() bool {
	return e.listenerSource.Present() && len(e.managers) == e.staticManagers && len(e.patches) == 0
}

func (e *envoyConfig) readManager(p part) {
	m := &manager{
		at:        p.get("rds").or(p.get("scoped_routes")).or(p),
		filters:   e.readFilters(p.get("http_filters")),
		tableName: p.get("rds", "route_config_name").text(),
	}
	if p.has("route_config") {
		m.table = e.readTable(p.get("route_config"))
	}
	// A scope may hold its routes itself.
	e.search(p.get("scoped_routes"), selector{})
	e.managers = append(e.managers, m)
}
