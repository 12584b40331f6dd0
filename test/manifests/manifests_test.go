// Package manifests tests the Helm chart, the alerts and the example manifests. It
// is a module of its own, to keep their API types out of the product's dependencies.
package manifests

import (
	"encoding/json"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	gatewayv1alpha1 "github.com/envoyproxy/gateway/api/v1alpha1"
	monitoringv1 "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	istiov1alpha3 "istio.io/api/networking/v1alpha3"
	istiosecurity "istio.io/api/security/v1beta1"
	appsv1 "k8s.io/api/apps/v1"
	autoscalingv2 "k8s.io/api/autoscaling/v2"
	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	policyv1 "k8s.io/api/policy/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	strictjson "sigs.k8s.io/json"
	"sigs.k8s.io/kustomize/api/krusty"
	kustomize "sigs.k8s.io/kustomize/api/types"
	"sigs.k8s.io/kustomize/kyaml/filesys"
	"sigs.k8s.io/yaml"
)

// Istio's own JSON decoding ignores unknown fields, so its spec is read apart.
type istioObject struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata"`
	Spec              json.RawMessage `json:"spec"`
}

func newIstioSpec(kind string) proto.Message {
	return map[string]proto.Message{
		"EnvoyFilter":           new(istiov1alpha3.EnvoyFilter),
		"RequestAuthentication": new(istiosecurity.RequestAuthentication),
		"AuthorizationPolicy":   new(istiosecurity.AuthorizationPolicy),
	}[kind]
}

func newObject(kind metav1.TypeMeta) any {
	return map[string]any{
		"v1 ConfigMap":                                        new(corev1.ConfigMap),
		"v1 Secret":                                           new(corev1.Secret),
		"autoscaling/v2 HorizontalPodAutoscaler":              new(autoscalingv2.HorizontalPodAutoscaler),
		"networking.k8s.io/v1 NetworkPolicy":                  new(networkingv1.NetworkPolicy),
		"v1 Service":                                          new(corev1.Service),
		"apps/v1 Deployment":                                  new(appsv1.Deployment),
		"policy/v1 PodDisruptionBudget":                       new(policyv1.PodDisruptionBudget),
		"monitoring.coreos.com/v1 ServiceMonitor":             new(monitoringv1.ServiceMonitor),
		"monitoring.coreos.com/v1 PrometheusRule":             new(monitoringv1.PrometheusRule),
		"kustomize.config.k8s.io/v1beta1 Kustomization":       new(kustomize.Kustomization),
		"networking.istio.io/v1alpha3 EnvoyFilter":            new(istioObject),
		"security.istio.io/v1 RequestAuthentication":          new(istioObject),
		"security.istio.io/v1 AuthorizationPolicy":            new(istioObject),
		"gateway.envoyproxy.io/v1alpha1 EnvoyPatchPolicy":     new(gatewayv1alpha1.EnvoyPatchPolicy),
		"gateway.envoyproxy.io/v1alpha1 SecurityPolicy":       new(gatewayv1alpha1.SecurityPolicy),
		"gateway.envoyproxy.io/v1alpha1 EnvoyGateway":         new(gatewayv1alpha1.EnvoyGateway),
		"gateway.envoyproxy.io/v1alpha1 BackendTrafficPolicy": new(gatewayv1alpha1.BackendTrafficPolicy),
	}[kind.APIVersion+" "+kind.Kind]
}

func TestManifestsDecodeStrictly(t *testing.T) {
	for _, folder := range []string{"istio", "istio/plans", "envoy-gateway", "envoy-gateway/plans", "kubernetes", "monitoring"} {
		paths, _ := filepath.Glob("../../examples/" + folder + "/*.yaml")
		if len(paths) == 0 {
			t.Errorf("%s has no manifests", folder)
		}
		for _, path := range paths {
			if !strings.HasPrefix(filepath.Base(path), "rules") {
				t.Run(folder+"/"+filepath.Base(path), func(t *testing.T) { decode(t, readFile(t, path)) })
			}
		}
	}
}

func TestOnlyTheMonitoringExampleNeedsThePrometheusOperator(t *testing.T) {
	for folder, want := range map[string]string{
		"kubernetes": "ConfigMap Deployment PodDisruptionBudget Service",
		"monitoring": "ConfigMap PrometheusRule ServiceMonitor",
	} {
		built, err := krusty.MakeKustomizer(krusty.MakeDefaultOptions()).Run(filesys.MakeFsOnDisk(), "../../examples/"+folder)
		must(t, err)
		text, err := built.AsYaml()
		must(t, err)
		equal(t, "the kinds in "+folder, decode(t, string(text)).kinds(), want)
	}
}

// A manifest is a set of objects, by "Kind/name". Each is a pointer to its API type.
type manifest map[string]any

// decode refuses unknown kinds, unknown fields and repeated keys.
func decode(t *testing.T, text string) manifest {
	t.Helper()
	objects := manifest{}
	for document := range strings.SplitSeq(text, "\n---\n") {
		data, err := yaml.YAMLToJSONStrict([]byte(document))
		must(t, err)
		var head metav1.PartialObjectMetadata
		must(t, json.Unmarshal(data, &head))
		object, key := newObject(head.TypeMeta), head.Kind+"/"+head.Name
		if object == nil || objects[key] != nil {
			t.Fatalf("%s %s is unknown or repeated", head.APIVersion, key)
		}
		if faults, err := strictjson.UnmarshalStrict(data, object); err != nil || len(faults) > 0 {
			t.Errorf("%s: %v %v", key, err, faults)
		}
		if istio, ok := object.(*istioObject); ok {
			must(t, protojson.Unmarshal(istio.Spec, newIstioSpec(head.Kind)))
		}
		objects[key] = object
	}
	return objects
}

func (m manifest) kinds() string {
	var kinds []string
	for key := range m {
		kind, _, _ := strings.Cut(key, "/")
		kinds = append(kinds, kind)
	}
	slices.Sort(kinds)
	return strings.Join(kinds, " ")
}

func find[Kind any](t *testing.T, m manifest, name string) *Kind {
	t.Helper()
	key := reflect.TypeFor[Kind]().Name() + "/" + name
	object, ok := m[key].(*Kind)
	if !ok {
		t.Fatalf("there is no %s", key)
	}
	return object
}
