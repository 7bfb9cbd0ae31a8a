# Builds a small script, checks it in parallel, and deploys it once every check has passed.
name: pipeline
queue: ci

workflow:
  - build
  - parallel: [lint, test]
  - deploy

jobs:
  build:
    run: |
      mkdir -p out
      echo 'echo "Hello, $1!"' > "out/greet-$HEADRACE_ATTR_COMMIT"
      sleep "${PIPELINE_PAUSE:-2}"

  lint:
    run: sh -n "out/greet-$HEADRACE_ATTR_COMMIT"

  test:
    matrix:
      name: [world, farm]
      locale: [C, POSIX]
    run: |
      greeting=$(LC_ALL={{matrix.locale}} sh "out/greet-$HEADRACE_ATTR_COMMIT" {{matrix.name}})
      test "$greeting" = "Hello, {{matrix.name}}!"
      sleep "${PIPELINE_PAUSE:-2}"

  deploy:
    run: |
      cp "out/greet-$HEADRACE_ATTR_COMMIT" out/greet
      echo "$HEADRACE_ATTR_COMMIT" | tee -a out/deployed

  clean:
    detached: true
    blocked_by: deploy
    run: rm -f out/greet-*
