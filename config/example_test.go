package config_test

import (
	"fmt"
	"log"

	"github.com/spf13/pflag"

	"github.com/tollgate-rls/tollgate/config"
)

// Parse turns rule files into rules that have every default filled in.
func Example() {
	file := config.File{Name: "shop.yaml", Data: []byte(`
domain: shop
descriptors:
  - key: user
    rate_limit: {requests_per_unit: 100, unit: day}
  - key: path
    value: /login
    rate_limit: {requests_per_unit: 5, unit: minute, unit_multiplier: 15, algorithm: sliding_log}
`)}
	rules, err := config.Parse([]config.File{file}, config.RuleOptions{})
	if err != nil {
		log.Fatal(err)
	}

	for _, node := range rules.Domains[0].Nodes {
		limit := node.Limits[0]
		fmt.Printf("%s: %v per %s, by %s\n", node.Selector(), limit.Amount, limit.PeriodName(), config.AlgorithmName(limit.Algorithm))
	}
	// Output:
	// user: 100 per day, by token_bucket
	// path=/login: 5 per 15 minutes, by sliding_log
}

// Rules with faults are refused whole, and the error has a line for each fault.
func ExampleParse_faults() {
	file := config.File{Name: "shop.yaml", Data: []byte(`domain: shop
descriptors:
  - key: user
    rate_limit:
      requests_per_unit: -1
      unit: minutes
`)}
	_, err := config.Parse([]config.File{file}, config.RuleOptions{})
	fmt.Println(err)
	// Output:
	// shop.yaml:5:26: requests_per_unit must not be negative, not "-1"
	// shop.yaml:6:13: unknown unit "minutes"; did you mean "minute"?
}

// Settings start from the defaults, are changed by flags, and are then checked together.
func ExampleSettings() {
	settings := config.DefaultSettings()
	flags := pflag.NewFlagSet("serve", pflag.ContinueOnError)
	settings.AddServeFlags(flags)
	if err := flags.Parse([]string{"--rules", "rules/", "--grpc-tls-cert", "cert.pem"}); err != nil {
		log.Fatal(err)
	}

	fmt.Println(settings.Rules, settings.GRPCAddr)
	fmt.Println(settings.Validate())
	// Output:
	// rules/ :8081
	// --grpc-tls-cert and --grpc-tls-key go together
}
