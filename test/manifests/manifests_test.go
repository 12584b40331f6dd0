// Package manifests checks the example manifests against their API types. It is
// a module of its own, to keep those out of the product's dependencies.
package manifests

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	gatewayv1alpha1 "github.com/envoyproxy/gateway/api/v1alpha1"
	monitoringv1 "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"
	"google.golang.org/protobuf/encoding/protojson"
	istiov1alpha3 "istio.io/api/networking/v1alpha3"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	strictjson "sigs.k8s.io/json"
	kustomize "sigs.k8s.io/kustomize/api/types"
	"sigs.k8s.io/yaml"
)

// Istio's own JSON decoding ignores unknown fields, so its spec is read apart.
type envoyFilter struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata"`
	Spec              json.RawMessage `json:"spec"`
}

func newObject(kind metav1.TypeMeta) any {
	return map[string]any{
		"v1 ConfigMap":                                        new(corev1.ConfigMap),
		"v1 Service":                                          new(corev1.Service),
		"apps/v1 Deployment":                                  new(appsv1.Deployment),
		"policy/v1 PodDisruptionBudget":                       new(policyv1.PodDisruptionBudget),
		"monitoring.coreos.com/v1 ServiceMonitor":             new(monitoringv1.ServiceMonitor),
		"monitoring.coreos.com/v1 PrometheusRule":             new(monitoringv1.PrometheusRule),
		"kustomize.config.k8s.io/v1beta1 Kustomization":       new(kustomize.Kustomization),
		"networking.istio.io/v1alpha3 EnvoyFilter":            new(envoyFilter),
		"gateway.envoyproxy.io/v1alpha1 EnvoyGateway":         new(gatewayv1alpha1.EnvoyGateway),
		"gateway.envoyproxy.io/v1alpha1 BackendTrafficPolicy": new(gatewayv1alpha1.BackendTrafficPolicy),
	}[kind.APIVersion+" "+kind.Kind]
}

func TestManifestsDecodeStrictly(t *testing.T) {
	for _, folder := range []string{"istio", "envoy-gateway", "kubernetes", "monitoring"} {
		paths, _ := filepath.Glob("../../examples/" + folder + "/*.yaml")
		if len(paths) == 0 {
			t.Errorf("%s has no manifests", folder)
		}
		for _, path := range paths {
			text, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			for document := range strings.SplitSeq(string(text), "\n---\n") {
				if filepath.Base(path) != "rules.yaml" {
					check(t, path, document)
				}
			}
		}
	}
}

func check(t *testing.T, path, document string) {
	var kind metav1.TypeMeta
	data, err := yaml.YAMLToJSONStrict([]byte(document))
	if err != nil || json.Unmarshal(data, &kind) != nil || newObject(kind) == nil {
		t.Errorf("%s: %v of kind %v", path, err, kind)
		return
	}
	object := newObject(kind)
	if faults, err := strictjson.UnmarshalStrict(data, object); err != nil || len(faults) > 0 {
		t.Errorf("%s: %v %v", path, err, faults)
	}
	switch object := object.(type) {
	case *envoyFilter:
		if err := protojson.Unmarshal(object.Spec, new(istiov1alpha3.EnvoyFilter)); err != nil {
			t.Errorf("%s: %v", path, err)
		}
	case *kustomize.Kustomization:
		for _, name := range append(object.Resources, object.ConfigMapGenerator[0].FileSources...) {
			if _, err := os.Stat(filepath.Join(filepath.Dir(path), name)); err != nil {
				t.Error(err)
			}
		}
	}
}
