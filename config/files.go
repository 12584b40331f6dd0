package config

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

// Load reads the rules at some paths, each a file or a directory.
func Load(paths []string, options RuleOptions) (*Rules, error) {
	found, err := read(options, paths...)
	if err != nil {
		return nil, err
	}
	return found.parse(paths, options)
}

// A listing is what was found at the rule paths.
type listing struct {
	files []File
	// real holds each file and directory visited, with links resolved.
	real map[string]bool
	size int64
	hash hash.Hash
	// spending pays for the files' data. Without one, only their hash is kept.
	spending *yamlfile.Spending
}

// scan lists the files at some paths without keeping their data.
func scan(paths ...string) (*listing, error) { return list(nil, paths) }

func read(options RuleOptions, paths ...string) (*listing, error) {
	return list(&yamlfile.Spending{Budget: options.Budget}, paths)
}

func list(spending *yamlfile.Spending, paths []string) (*listing, error) {
	l := &listing{real: map[string]bool{}, hash: sha256.New(), spending: spending}
	var faults []error
	for _, path := range paths {
		faults = append(faults, l.visit(path, true))
	}
	err := errors.Join(faults...)
	_, _ = fmt.Fprintln(l.hash, err)
	return l, err
}

// fingerprint stands for the files' names and content, and any faults in reading them.
func (l *listing) fingerprint() [sha256.Size]byte { return [sha256.Size]byte(l.hash.Sum(nil)) }

func (l *listing) parse(paths []string, options RuleOptions) (*Rules, error) {
	switch {
	case l.spending.Err != nil:
		return nil, l.spending.Err
	case len(l.files) == 0 && !options.RatelimitSyntax: // usually a missing mount
		return nil, fmt.Errorf("%s: no rule files here", strings.Join(paths, ", "))
	}
	return Parse(l.files, options)
}

func (l *listing) visit(path string, named bool) error {
	info, err := os.Stat(path)
	if !named && errors.Is(err, fs.ErrNotExist) {
		return nil // Kubernetes leaves a removed key's link dangling for a moment
	}
	if err != nil {
		return pathFault(path, err)
	}
	if target, err := filepath.EvalSymlinks(path); err == nil {
		if l.real[target] {
			return nil
		}
		l.real[target] = true
	}
	switch {
	case info.IsDir():
		return l.visitDirectory(path)
	case named || info.Mode().IsRegular():
		return l.read(path, info.Size())
	}
	return nil
}

func (l *listing) visitDirectory(path string) error {
	entries, err := os.ReadDir(path)
	if err != nil {
		return pathFault(path, err)
	}
	var faults []error
	for _, entry := range entries {
		if !isLeftover(entry.Name()) {
			faults = append(faults, l.visit(filepath.Join(path, entry.Name()), false))
		}
	}
	return errors.Join(faults...)
}

func (l *listing) read(path string, expected int64) error {
	file, err := os.Open(path)
	if err != nil {
		return pathFault(path, err)
	}
	defer file.Close()
	var data bytes.Buffer
	into, most := io.Writer(l.hash), yamlfile.MaxSize-l.size+1
	if room := int(max(min(expected, most), 0)); l.spending != nil && l.spending.Spend(room) {
		data.Grow(room)
		into = io.MultiWriter(l.hash, &data)
	}
	size, err := io.Copy(into, io.LimitReader(file, most))
	if err != nil {
		return pathFault(path, err)
	}
	if l.size += size; l.size > yamlfile.MaxSize {
		return fmt.Errorf("%s: the rules exceed the limit of 64 MiB", path)
	}
	_, _ = fmt.Fprintf(l.hash, "%q %d\n", path, size)
	l.files = append(l.files, File{path, data.Bytes()})
	return nil
}

func pathFault(path string, err error) error {
	if cause, ok := errors.AsType[*fs.PathError](err); ok {
		err = cause.Err
	}
	return fmt.Errorf("%s: %w", path, err)
}

var leftoverExtensions = strings.Fields(`.swp .swo .swx .bak .tmp .orig .rej .old .save
	.dpkg-old .dpkg-new .dpkg-dist .rpmsave .rpmnew`)

// isLeftover reports whether editors, Kubernetes or the system made a name.
func isLeftover(name string) bool {
	const vimWriteTest = "4913"
	return strings.HasPrefix(name, ".") || strings.HasPrefix(name, "#") || strings.HasSuffix(name, "~") ||
		strings.Contains(name, "___jb_") || name == vimWriteTest || name == "lost+found" ||
		slices.Contains(leftoverExtensions, strings.ToLower(filepath.Ext(name)))
}
