package descriptors_test

import (
	"fmt"
	"log"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
)

// A call becomes one request for each limit that applies. A store would decide it from those.
func Example() {
	const file = `
domain: shop
descriptors:
- key: user
  rate_limit: {unit: day, requests_per_unit: 100}
`
	rules, err := config.Parse([]config.File{{Name: "shop.yaml", Data: []byte(file)}}, config.RuleOptions{})
	if err != nil {
		log.Fatal(err)
	}
	index := descriptors.Compile(rules, descriptors.Options{})

	call := &descriptors.Call{
		Domain: "shop",
		Hits:   5,
		Descriptors: []descriptors.Descriptor{
			{Entries: []descriptors.Entry{{Key: "user", Value: "alice"}}},
			{Entries: []descriptors.Entry{{Key: "path", Value: "/cart"}}},
		},
	}
	var bill descriptors.Bill
	if err := bill.Match(index, call); err != nil {
		log.Fatal(err)
	}
	bill.Price(nil)

	for _, request := range bill.Requests {
		fmt.Printf("%s is asked for %d%% of its tokens\n", request.Key, 100*request.Cost/request.Shape.Capacity)
	}
	fmt.Println(bill.Explain()[1].Notes[0])
	// Output:
	// {shop|user=alice}tb:86400 is asked for 5% of its tokens
	// no rule matches path=/cart; the domain has user
}
