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
		Use:   "version",
		Short: "Print the version",
		Args:  needs(0, 0),
		Run: func(cmd *cobra.Command, _ []string) {
			fmt.Fprintln(cmd.OutOrStdout(), cmd.Root().Version)
		},
	}
}

func describeBuild() string {
	info, ok := debug.ReadBuildInfo()
	if !ok {
		info = new(debug.BuildInfo)
	}
	return describe(version, info)
}

// describe names a build by its release, or else by the version that Go gave the module.
func describe(release string, info *debug.BuildInfo) string {
	name := cmp.Or(release, info.Main.Version)
	text := fmt.Sprintf("tollgate %s %s %s/%s", name, runtime.Version(), runtime.GOOS, runtime.GOARCH)
	for _, setting := range info.Settings {
		if setting.Key != "vcs.revision" {
			continue
		}
		// Between tags, Go's version holds these twelve digits of the commit already.
		commit := fmt.Sprintf("%.12s", setting.Value)
		if !strings.Contains(text, commit) {
			text += " commit " + commit
		}
	}
	return text
}
