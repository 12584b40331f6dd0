package main

import (
	"cmp"
	"fmt"
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"
)

// version is set at link time for releases.
var version string

func newVersion() *cobra.Command {
	return &cobra.Command{
		Use: "version", Short: "Print the version", Args: needs(0, 0),
		Run: func(cmd *cobra.Command, _ []string) { fmt.Fprintln(cmd.OutOrStdout(), cmd.Root().Version) },
	}
}

func describeBuild() string {
	info, _ := debug.ReadBuildInfo()
	return describe(version, cmp.Or(info, new(debug.BuildInfo)))
}

// describe adds the commit unless the version holds it, as Go's own does between tags.
func describe(release string, info *debug.BuildInfo) string {
	text := fmt.Sprintf("tollgate %s %s %s/%s", cmp.Or(release, info.Main.Version), runtime.Version(), runtime.GOOS, runtime.GOARCH)
	for _, setting := range info.Settings {
		if commit := fmt.Sprintf("%.12s", setting.Value); setting.Key == "vcs.revision" && !strings.Contains(text, commit) {
			text += " commit " + commit
		}
	}
	return text
}
