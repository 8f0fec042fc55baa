name: Image
on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:
    paths: [Dockerfile, requirements.lock, .github/workflows/image.yml]
permissions:
  contents: read
  packages: write
jobs:
  image:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - name: Build
        run: docker build --tag smsi-bidsapp .
      - name: Run both levels offline, read-only and as an unknown user
        run: |
          mkdir -m 777 "$RUNNER_TEMP/data"
          docker run --rm --network none --read-only --tmpfs /tmp --user 54321:54321 \
            --volume "$RUNNER_TEMP/data:/data" --entrypoint smsi smsi-bidsapp demo /data
      - name: Publish
        if: github.event_name == 'push'
        env:
          TOKEN: ${{ secrets.GITHUB_TOKEN }}
        run: |
          image="ghcr.io/${GITHUB_REPOSITORY,,}"
          tags=(unstable)
          if [ "$GITHUB_REF_TYPE" = tag ]; then tags=("${GITHUB_REF_NAME#v}" latest); fi
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$TOKEN"
          for tag in "${tags[@]}"; do
            docker tag smsi-bidsapp "$image:$tag"
            docker push "$image:$tag"
          done
