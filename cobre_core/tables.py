"""Every output column, declared once: Parquet schemas, `variables.csv` and the manual follow."""

from __future__ import annotations

from cobre_core.columns import NODE, WHEN, WHERE, Column, columns
from cobre_core.equipment import KINDS

_ITERATION = "iteration i32 - Iteration, from 1"
_PHASE = """
    phase string - forward, backward, lower_bound, upper_bound, simulation or assessment
    stage i32 - Stage
"""

SIMULATION_TABLES: dict[str, tuple[Column, ...]] = {
    "costs": columns(f"""{WHEN}
        total_cost f64 $ Immediate cost plus the future cost, discounted by one stage
        immediate_cost f64 $ The stage's own cost, undiscounted
        future_cost f64 $ Cost-to-go by the policy; 0 in block rows
        discount_factor f64 - Brings this stage's costs to the first stage
        thermal_cost f64 $ Fuel, and LNG commitments decided in this stage
        contract_cost f64 $ Imports less export revenue
        deficit_cost f64 $ Load not served
        excess_cost f64 $ Power in excess of load
        storage_violation_cost f64 $ Storage below its soft floor; stage rows only
        filling_target_cost f64 $ Storage below its filling target; stage rows only
        hydro_violation_cost f64 $ Sum of the next six columns
        outflow_violation_below_cost f64 $ Outflow below its minimum
        outflow_violation_above_cost f64 $ Outflow above its maximum
        turbined_violation_cost f64 $ Turbined flow below its minimum
        generation_violation_cost f64 $ Hydro generation below its minimum
        evaporation_violation_cost f64 $ Evaporation off its estimate
        withdrawal_violation_cost f64 $ Withdrawal off its target
        inflow_penalty_cost f64 $ Water added by the inflow slack
        generic_violation_cost f64 $ Slack of generic constraints
        spillage_cost f64 $ Spilled and diverted flow
        fpha_turbined_cost f64 $ Turbined flow, of every plant
        curtailment_cost f64 $ Minus the curtailment price of non-controllable energy used
        exchange_cost f64 $ Flow on lines
        pumping_cost f64 $ Pumping energy at the spot price; not part of immediate_cost
        fpha_violation_cost f64 $ Generation above the FPHA planes
    """)
    + tuple(column for kind in KINDS.values() for column in kind.costs),
    **{kind.table: kind.columns for kind in KINDS.values()},
    "inflow_lags": columns("""
        stage_id i32 - Stage
        hydro_id i32 - Hydro plant
        lag_index i32 - 1 is the period before the stage
        inflow_m3s f64 m3/s Inflow of that period
    """),
    "constraints": columns(f"""{WHEN}
        constraint_id i32 - Generic constraint
        value f64 - Its expression. Numbers beside a relation, and terms in the load, are limits
        shadow_price f64 $/unit/h Cost saved by relaxing it one unit, for each hour of the row
    """),
    "violations/generic": columns(f"""{WHEN}
        constraint_id i32 - Generic constraint; only violated rows are listed
        slack_value f64 - Size of the violation, in the constraint's units
        slack_cost f64 $ Its penalty
    """),
}
SIMULATION_TABLES = {name: own + columns(NODE) for name, own in SIMULATION_TABLES.items()} | {
    "hydro_bus_generation": columns(f"""{WHERE}
        block_id i32? - Block
        hydro_id i32 - Hydro plant
        bus_id i32 - Bus of some of its units
        turbined_m3s f64 m3/s Flow through those units
        generation_mw f64 MW Their generation
        generation_mwh f64 MWh Their generation over the block
    """),
    "markets": columns(f"""{WHERE}
        bus_id i32 - Bus
        price f64 $/MWh Spot price, the mean over the blocks by hours
        capped_price f64 $/MWh The same, with each block's kept within the market's floor and cap
        stored_energy_initial_percent f64? % Of the most, as the stage starts; null with no storage
        stored_energy_final_percent f64? % The same, as it ends
        stored_energy_initial_mw_months f64 MW-month What stored water will give at this bus
        stored_energy_final_mw_months f64 MW-month The same, as the stage ends
        stored_energy_max_mw_months f64 MW-month The same, with every reservoir full
        inflow_energy_mw f64 MW What the natural inflows give at this bus
        inflow_energy_percent f64? % Of its mean over the history, in that season; null with none
    """),
    "in_transit": columns(f"""{WHERE}
        hydro_id i32 - Receiving plant
        lag i32 - Stages until the water arrives, from 1
        in_transit_volume_hm3 f64 hm3 Water on its way at the end of the stage
        delayed_arrival_hm3 f64 hm3 Earlier releases due in this stage, on the row of lag 1
        arrival_start_date date? - Start of the period of arrival
        arrival_end_date date? - Its end, exclusive
    """),
    "transit_seed": columns("""
        hydro_id i32 - Releasing plant
        start_date date - Start of a window whose releases are still on their way
        end_date date - Its end, exclusive
        value_m3s f64 m3/s Mean turbined and spilled flow
    """),
    "anticipated_lanes": columns(f"""{WHERE}
        thermal_id i32 - LNG plant
        deposited_decision_mw f64 MW Commitment decided in this stage, for after the study
        carried_committed_mw f64 MW That commitment, as the state holds it
        delivery_start_date date - Start of the delivery
        delivery_end_date date - Its end, exclusive
    """),
    "generic_activation": columns(f"""{WHERE}
        block_id i32? - Block; null in a row for the whole stage
        constraint_id i32 - Generic constraint that reads the load
        active bool - Whether the row held in this scenario
        bound_lower f64? - Its lower limit
        bound_upper f64? - Its upper limit
    """),
}

SIMULATION_SUMMARIES: dict[str, tuple[Column, ...]] = {
    "paths": columns(f"scenario_id i32 - Scenario{WHERE}"),
    "scenario_summary": columns("""
        scenario_id i32 - Scenario
        probability f64? - Its probability; null unless enumerated
        discounted_immediate_cost f64 $ Its stage costs and terminal value, discounted
        terminal_cost f64 $ The terminal value alone, discounted
    """),
}

_ROW = f"{WHEN}    constraint_id i32 - Generic constraint"
CASE_TABLES: dict[str, tuple[Column, ...]] = {
    "generic_constraints/rows": columns(f"""{_ROW}
        constraint_name string - Its name
        bound_lower f64? - Lower limit; null if none, or if the load sets it
        bound_upper f64? - Upper limit, likewise
        derived_shape string - floor, cap, band or equality
        slack_enabled bool - Whether the row may be violated
        slack_penalty f64? $ Price of a violation
        slack_penalty_basis string? - per_hour or per_unit
        lower_per_solve bool - Whether the load sets the lower limit
        upper_per_solve bool - Whether the load sets the upper limit
        has_active_when bool - Whether a condition can turn the row off
    """),
    "generic_constraints/terms": columns(f"""{_ROW}
        term_index i32 - Term, from 0
        variable_kind string - Name of the variable
        variable string - The variable with its arguments
        variable_entity_id i32 - Its entity
        variable_block_id i32? - Its block; null for the row's
        variable_bus_id i32? - Its bus; null for the whole plant
        coefficient f64 - Its coefficient in this row
    """),
    "generic_constraints/data_reads": columns(f"""{_ROW}
        data_kind string - Name of the datum
        data_entity_id i32 - Its entity
        data_block_id i32? - Its block; null for the row's
        value f64 - Its value in this row
    """),
    "anticipated/fixed_deliveries": columns("""
        thermal_id i32 - LNG plant
        start_date date - Start of a delivery after the study
        end_date date - Its end, exclusive
        value_mw f64 MW Commitment made before the study
    """),
}

TRAINING_TABLES: dict[str, tuple[Column, ...]] = {
    "convergence": columns(f"""{_ITERATION}
        lower_bound f64 $ Highest risk-adjusted cost of the first stage and its cuts so far
        upper_bound_mean f64 $ Mean discounted cost of paths of true probability; or see the kind
        upper_bound_std f64? $ Their sample standard deviation; null if the bound is exact
        gap_percent f64? % Forward mean less lower bound, over the lower bound
        cuts_added i32 - Cuts made
        cuts_removed i32 - Cuts deactivated
        cuts_active i64 - Active cuts of all stages
        time_forward_ms i64 ms Forward pass
        time_backward_ms i64 ms Backward pass
        time_total_ms i64 ms Whole iteration
        forward_passes i32 - Forward paths
        lp_solves i64 - LPs solved, on all ranks
        upper_bound_deterministic f64? $ Certified upper bound, when evaluated and finite
        upper_bound_kind string - statistical; or exact, for the policy's cost over the whole tree
        upper_bound_paths i32? - Paths behind the mean: under risk_weighted, a few nominal ones
    """),
    "timing/iterations": columns(f"""{_ITERATION}
        forward_solve_ms i64 ms Forward solves
        forward_sample_ms i64 ms Sampling the paths
        backward_solve_ms i64 ms Backward solves
        backward_cut_ms i64 ms Storing the cuts
        cut_selection_ms i64 ms Cut selection
        mpi_allreduce_ms i64 ms Gathering cuts, bounds and statistics
        mpi_broadcast_ms i64 ms Agreeing whether to stop
        io_write_ms i64 ms Writing the checkpoint of the iteration before
        state_exchange_ms i64 ms Gathering the visited states
        cut_batch_build_ms i64 ms Laying out the active cuts for the solver
        rayon_overhead_ms i64 ms Mean time that a thread waited for the others
        overhead_ms i64 ms The rest, bounds and stopping rules included
    """),
    "timing/mpi_ranks": columns(f"""{_ITERATION}
        rank i32 - MPI rank
        forward_time_ms i64 ms Forward solves on this rank
        backward_time_ms i64 ms Backward solves on this rank
        communication_time_ms i64 ms Exchanging data
        idle_time_ms i64 ms Waiting for other ranks
        lp_solves i64 - LPs solved on this rank
        scenarios_processed i32 - Forward paths of this rank
        bytes_received i64 B Data gathered from all ranks
    """),
    "solver/iterations": columns(f"""
        iteration u32 - Iteration, from 1
        {_PHASE}
        lp_solves u32 - LPs solved
        lp_successes u32 - Solved at the first attempt
        lp_retries u32 - Solved after a retry
        lp_failures u32 - Left unsolved; a cut is then taken at the unmoved state
        retry_attempts u32 - Rungs of the retry ladder climbed
        basis_offered u32 - Solves that started from an earlier basis
        basis_rejections u32 - Of those, the ones that had to abandon it
        simplex_iterations u64 - Pivots
        solve_time_ms f64 ms Solving
        load_model_time_ms f64 ms Loading the LP into the solver
        add_rows_time_ms f64 ms Evaluating cuts at the inflow lags, and adding them to HiGHS
        set_bounds_time_ms f64 ms Computing and setting right-hand sides
        basis_set_time_ms f64 ms Installing starting bases
        highs_solves u32 - Solves finished by HiGHS
    """),
    "solver/retry_histogram": columns(f"""{_ITERATION}
        {_PHASE}
        retry_level u32 - 0 refactor, 1 cold start, 2 HiGHS, 3 with presolve, 4 interior point
        count u64 - Solves that reached this rung
    """),
    "cut_selection/iterations": columns(f"""{_ITERATION}
        stage i32 - Stage
        cuts_populated i32 - Cuts in the pool
        cuts_active_before i32 - Active before selection
        cuts_deactivated i32 - Deactivated by it
        cuts_active_after i32 - Active after it, reactivated ones included
        selection_time_ms f64 ms Time taken
    """),
}

WATER_VALUES_TABLE = columns("""
    stage_id i32 - Stage, at whose end the water is kept
    end_date date - That end, exclusive
    node_id i32? - Node; null for the stage, which has the mean of its nodes by probability
    hydro_id i32? - Reservoir; null for the system, with every reservoir at this level
    name string - The reservoir's, or system
    level_percent f64 % Of the useful volume
    stored_energy_mwh f64 MWh The same, as energy
    value_per_mwh f64 $/MWh Future cost that one more MWh saves, in the next stage's money
    is_visited bool? - Whether training's paths spanned this level; elsewhere the value is rough
""")

BOUNDS_TABLE = columns("""
    entity_type_code i8 - Kind of entity; see codes.json
    entity_id i32 - Entity
    stage_id i32 - Stage
    block_id i32? - Block; null for every block
    bound_type_code i8 - Kind of bound; see codes.json
    bound_value f64 - The bound, in the units of its variable
""")

FPHA_TABLE = columns("""
    hydro_id i32 - Hydro plant
    stage_id i32? - Stage; null for every stage
    plane_id i32 - Plane, from 0
    gamma_0 f64 MW Intercept
    gamma_v f64 MW/hm3 Coefficient of mean storage
    gamma_q f64 MW/(m3/s) Coefficient of turbined flow
    gamma_s f64 MW/(m3/s) Coefficient of spilled flow
    kappa f64 - Factor on the intercept
    valid_v_min_hm3 f64? hm3 Always null
    valid_v_max_hm3 f64? hm3 Always null
    valid_q_max_m3s f64? m3/s Always null
""")

RESIDUALS_TABLE = columns(f"""
    path_id i32 - Path; in an exact assessment, the node of the tree within its stage
    {WHERE}
    residual f64 $ Risk-adjusted cost of what follows, less what the cuts say of it
    discounted_residual f64 $ The same at the start. A path's gap is their sum
    weight f64 - One over the paths; or the risk-adjusted probability of the tree's node
""")

PRICE_TRACE_TABLE = columns("""
    iteration i32 - Iterations of the long study whose cuts the short one ended on
    training_seconds f64 s What those iterations took
    is_final bool - Whether this is the whole short study's run, and not a reading on the way
    bus string - Name of a bus with load
    price f64 $/MWh Its first-stage price, the mean over the blocks by hours
    future_cost f64 $ What the cuts make of the states that the short study ends in, by their risk
    water_value_per_mwh f64 $/MWh The same, of a little more water in every reservoir
    lower_bound f64 $ The long study's
""")

RUNS_TABLE = columns("""
    run string - Name of the case in a roll, or of the what-if in a sweep
    stage_id i32 - Stage of that run. A roll has those that pass before the next run starts
    start_date date - Its start
    end_date date - Its end, exclusive
    bus string - Name of a bus with load or storage
    price f64 $/MWh As in markets, the mean over the run's scenarios
    price_p10 f64 $/MWh Its 10th percentile over them
    price_p90 f64 $/MWh Its 90th
    capped_price f64 $/MWh The mean, within the market's floor and cap
    stored_energy_initial_percent f64? % The mean as the stage starts
    stored_energy_final_percent f64? % The mean as it ends
    stored_energy_final_percent_p10 f64? % Its 10th percentile
    stored_energy_final_percent_p90 f64? % Its 90th
    stored_energy_final_mw_months f64 MW-month The mean
    inflow_energy_mw f64 MW The mean
    inflow_energy_percent f64? % The mean; null with no history
    load_mw f64 MW The mean
    thermal_mw f64 MW Mean thermal generation at the bus
""")

PENALTIES = {
    "deficit_cost": "load not served",
    "outflow_violation_below_cost": "outflow below its minimum",
    "outflow_violation_above_cost": "outflow above its maximum",
    "turbined_violation_cost": "turbined flow below its minimum",
    "generation_violation_cost": "generation below its minimum",
    "withdrawal_violation_cost": "withdrawal off its target",
    "evaporation_violation_cost": "evaporation off its estimate",
    "inflow_penalty_cost": "water added by the inflow slack",
    "storage_violation_cost": "storage below its minimum",
    "filling_target_cost": "filling behind its target",
    "generic_violation_cost": "generic constraints",
    "fpha_violation_cost": "generation above the planes",
}
"""The columns of `costs` that pay for something that should not happen."""
