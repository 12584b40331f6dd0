version: 2
project_name: tollgate

before:
  hooks:
    - mkdir -p .tools/completions
    - go build -o .tools/completions/ ./cmd/tollgate
    - sh -ec 'cd .tools/completions; for shell in bash zsh fish; do ./tollgate completion $shell >tollgate.$shell; done'
    - rm -rf licenses
    - .ci/licenses licenses

builds:
  - &build
    id: tollgate
    main: ./cmd/tollgate
    binary: tollgate
    env: [CGO_ENABLED=0]
    goos: [linux, darwin]
    goarch: [amd64, arm64]
    flags: [-trimpath]
    tags: [grpcnotrace]
    ldflags: ["-s -w -X main.version={{ .Version }}"]
    mod_timestamp: "{{ .CommitTimestamp }}"
  - <<: *build
    id: ratelimit
    main: ./cmd/ratelimit
    binary: ratelimit

archives:
  - formats: [tar.gz]
    wrap_in_directory: true
    files:
      - README.md
      - docs
      - examples
      - licenses
      - {src: .tools/completions/tollgate.*, dst: completions, strip_parent: true}

checksum:
  name_template: checksums.txt

sboms:
  - artifacts: archive

dockers_v2:
  - &image
    id: tollgate
    images: [ghcr.io/tollgate-rls/tollgate]
    flags: [--target=tollgate, --build-context=programs=.]
    tags: ["{{ .Version }}", "{{ if not .Prerelease }}latest{{ end }}"]
    extra_files: [licenses]
    platforms: [linux/amd64, linux/arm64]
    labels:
      org.opencontainers.image.source: https://github.com/tollgate-rls/tollgate
      org.opencontainers.image.version: "{{ .Version }}"
      org.opencontainers.image.revision: "{{ .FullCommit }}"
  - <<: *image
    id: ratelimit
    images: [ghcr.io/tollgate-rls/ratelimit]
    flags: [--target=ratelimit, --build-context=programs=.]

release:
  prerelease: auto
