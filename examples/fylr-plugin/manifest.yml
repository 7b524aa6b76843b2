plugin:
  name: word_tools
  displayname:
    en-US: Word tools
  webfrontend:
    url: word_tools.js

base_url_prefix: webfrontend

extensions:
  # A child process, or sandboxed after `nzbox grant fylr:word_tools --sandbox`.
  greet:
    exec:
      service: python3
      commands:
        - prog: python3
          stdout: { type: body }
          args:
            - { type: value, value: "%_exec.pluginDir%/server/greet.py" }
            - { type: value, value: "%info.json%" }

  # Always sandboxed. Build it with `make`.
  count:
    exec:
      timeoutSec: 10
      commands:
        - prog: "%_exec.pluginDir%/server/count.wasm"
          stdin: { type: body }
          stdout: { type: body }

callbacks:
  db_pre_save:
    steps:
      - name: tidy the titles of photos
        callback: tidy_title
        filter:
          type: objecttype
          objecttypes: [photo]
    callbacks:
      tidy_title:
        exec:
          service: python3
          commands:
            - prog: python3
              stdin: { type: body }
              stdout: { type: body }
              args:
                - { type: value, value: "%_exec.pluginDir%/server/tidy_title.py" }

base_config:
  - name: greeting
    parameters:
      word:
        type: text
        default: Hello
