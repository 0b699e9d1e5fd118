# @package _global_
defaults:
  - override /problem: jittered
  - override /head: classifier

tracking:
  name: paper_jittered_classifier
