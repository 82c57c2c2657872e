"""From a plant's log and a cost to a controller, and what can be known of it before it is switched on."""
