site_name: itogym
site_description: Reinforcement learning in continuous time, for people who use Gymnasium
strict: true
use_directory_urls: false # so that the pages also open straight from the disk
exclude_docs: /scripts/
hooks: [docs/scripts/site_hooks.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the site loads nothing from other hosts
  features: [content.code.copy, navigation.footer, navigation.indexes, navigation.tabs, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [style.css]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            merge_init_into_class: true
            show_source: false
            docstring_section_style: list # a table would call each keyword of **settings required
            show_root_toc_entry: false
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

nav:
  - Start:
      - index.md
      - Your first agent: tutorials/first-agent.md
      - Your own problem: tutorials/own-problem.md
      - From a log to a controller: tutorials/from-a-log-to-a-controller.md
      - Why continuous time: continuous-time.md
      - Which agent: choosing.md
      - glossary.md
  - The paper:
      - paper-agents.md
      - The equations: equations.md
      - reproduce.md
      - compare.md
  - Results: results.md
  - Guides:
      - Commands:
          - training.md
          - logs.md
          - controllers.md
          - export.md
          - studies.md
      - Environments:
          - Your own environment: environments.md
          - recipes.md
          - wrappers.md
          - solver.md
          - Planning: planning.md
      - Agents:
          - Using an agent: agents.md
          - fitted.md
          - Filters: filters.md
          - q-learning.md
          - newton.md
          - algorithms.md
          - engines.md
  - Problems:
      - problems/index.md
      - problems/mean-variance.md
      - problems/ergodic-lq.md
      - problems/merton.md
      - problems/kim-omberg.md
      - problems/execution.md
      - problems/market-making.md
      - problems/harvest.md
      - problems/double-well.md
      - problems/swing-up.md
      - problems/balance.md
      - problems/escape.md
      - problems/american-option.md
      - problems/hedging.md
      - problems/dividends.md
  - Portfolios:
      - From prices to trades: tutorials/from-prices-to-trades.md
      - prices.md
      - backtest.md
      - strategies.md
      - allocate.md
  - Reference:
      - reference/index.md
      - reference/ito_envs.md
      - reference/ito_envs.problems.md
      - reference/ito_envs.solutions.md
      - reference/ito_wrappers.md
      - reference/ito_wrappers.vector.md
      - reference/ito_agents.md
      - reference/ito_lab.baselines.md
      - reference/ito_lab.evaluation.md
      - reference/ito_lab.prices.md
      - reference/ito_lab.prices.frequency.md
      - reference/ito_lab.backtest.md
      - reference/ito_lab.study.md
  - Changelog: repository/CHANGELOG.md
  - Contributing: repository/CONTRIBUTING.md
