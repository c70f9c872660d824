"""Queue systems, whose programs are stood in for by scripts that print what they print.

The job scripts are dask-jobqueue's own.
"""

import re
import shlex

import dask
import psutil
import pytest
from dask.utils import parse_bytes

import tvsweep
from sweep.support import grid
from tvsweep._cluster import jobqueue
from tvsweep._cluster.checks import WorkerRequirements
from tvsweep._cluster.queue_status import describe_hold, job_statuses
from tvsweep._core.settings import ClusterConfig
from tvsweep._store import Store

pytestmark = pytest.mark.skipif(psutil.WINDOWS, reason="the stand-ins are shell scripts")

LOCALLY = ("cluster.host=127.0.0.1", "cluster.workers=1", "cluster.encrypt=false")
SUBMISSIONS = {
    "sge": {"qsub": 'Your job 77 ("tvsweep") has been submitted', "qdel": ""},
    "pbs": {"qsub": "77.head", "qdel": ""},
    "htcondor": {
        "condor_submit": "Submitting job(s).\n1 job(s) submitted to cluster 77.",
        "condor_rm": "",
    },
}
SGE_TABLE = """\
job-ID  prior   name       user         state submit/start at     queue          slots ja-task-ID
-------------------------------------------------------------------------------------------------
     77 0.55500 tvsweep    me           {:5} 03/02/2026 10:15:01                    1
    770 0.55500 other      me           Eqw   03/02/2026 10:15:01                    1"""
# For each queue: its listing and what that prints, the states that wait and those that are held,
# and the command that explains a hold, what that prints, and the reason in it.
QUEUES = {
    "sge": (
        ("qstat", SGE_TABLE),
        (["qw", "r", "hr", "Rq", "t"], ["Eqw", "Ehqw", "EhRqw", "hqw", "hRwq"]),
        (
            "qstat -j 77",
            "job_number:                 77\n"
            "error reason    1:          03/02/2026 10:15:09 [501:309]: error: can't chdir to /a\n"
            "scheduling info:            (Collecting of scheduler job information is turned off)",
            "can't chdir to /a",
        ),
    ),
    "htcondor": (
        (
            "condor_q -nobatch 77.0",
            "\n\n-- Schedd: head : <127.0.0.1:9618?... @ 03/02/26 10:15:30\n"
            " ID      OWNER            SUBMITTED     RUN_TIME ST PRI SIZE CMD\n"
            "  77.0   me              3/2  10:15   0+00:00:02 {}  0    0.0 sh -c export\n",
        ),
        (["I", "R", "<"], ["H"]),
        (
            "condor_q 77.0 -af HoldReason",
            "Error from slot1@node3: Job has gone over memory limit of 1907 megabytes.",
            "over memory limit of 1907 megabytes",
        ),
    ),
    "pbs": (
        (
            "qstat 77",
            "Job id            Name             User              Time Use S Queue\n"
            "----------------  ---------------- ----------------  -------- - -----\n"
            "77.head           tvsweep          me                       0 {} workq",
        ),
        (["Q", "R", "W"], ["H"]),
        (
            "qstat -f 77",
            "Job Id: 77.head\n    job_state = H\n    Hold_Types = s\n"
            "    comment = job held, too many failed attem\n\tpts to run\n    run_count = 21",
            "job held, too many failed attempts to run",
        ),
    ),
    "lsf": (
        (
            "bjobs",
            "JOBID   USER    STAT  QUEUE      FROM_HOST   EXEC_HOST   JOB_NAME   SUBMIT_TIME\n"
            "77      me      {:5} normal     head                    tvsweep    Mar  2 10:15",
        ),
        (["PEND", "RUN", "SSUSP"], ["PSUSP"]),
        (
            "bjobs -p 77",
            "JOBID   USER    STAT  QUEUE      FROM_HOST      JOB_NAME           SUBMIT_TIME\n"
            "77      me      PSUSP normal     head           tvsweep            Mar  2 10:15\n"
            " Job was suspended by the user while pending;",
            "suspended by the user while pending;",
        ),
    ),
    "moab": (
        (
            "showq",
            "blocked jobs------------------------\n"
            "JOBID              USERNAME      STATE PROCS     WCLIMIT            QUEUETIME\n\n"
            "77                       me {:>10}     1    00:30:00  Mon Mar  2 10:15:01",
        ),
        (["Idle", "Running", "Deferred"], ["BatchHold", "SystemHold", "UserHold", "Hold"]),
        ("checkjob 77", "job 77\n\nState: Idle\nHolds:    Batch:NoResources\n", "NoResources"),
    ),
    "oar": (
        (
            "oarstat -u",
            "Job id     Name           User           Submission Date     S Queue\n"
            "---------- -------------- -------------- ------------------- - ----------\n"
            "77         tvsweep        me             2026-03-02 10:15:01 {} default",
        ),
        (["W", "L", "R"], ["H"]),
        ("true", "", "held (H)"),
    ),
    "slurm": (
        ("squeue", "77 PENDING ({})"),
        (["Priority", "PartitionDown"], ["JobHeldAdmin", "launch failed requeued held"]),
        ("true", "", "launch failed requeued held)"),
    ),
}
COMPLEXES = """\
#name            shortcut   type      relop requestable consumable default  urgency
#----------------------------------------------------------------------------------
h_rt             h_rt       TIME      <=    YES         NO         0:0:0    0
h_vmem           h_vmem     MEMORY    <=    {:11} {:10} 0        0
mem_free         mf         MEMORY    <=    YES         {:10} 0        0
scratch          sc         MEMORY    <=    YES         YES        0        0
slots            s          INT       <=    YES         YES        1        1000"""
ENVIRONMENTS = {
    "qconf -spl": "make\nmpi\nthreaded",
    "qconf -sp threaded": "pe_name            threaded\nallocation_rule    $pe_slots",
    "qconf -sp mpi": "pe_name            mpi\nallocation_rule    $fill_up",
    "qconf -sp make": "pe_name            make\nallocation_rule    $round_robin",
}


@pytest.fixture
def site(tmp_path, monkeypatch):
    """Make the only programs there are: each prints the text given for how its command starts."""
    monkeypatch.setenv("PATH", str(folder := tmp_path / "bin"))
    monkeypatch.setenv("SGE_ROOT", str(tmp_path))
    monkeypatch.delenv("SGE_CELL", raising=False)
    folder.mkdir()

    def install(answers, then=""):
        scripts = {}
        for command in sorted(answers, key=len, reverse=True):
            program, _, arguments = command.partition(" ")
            case = f"'{arguments}'*) printf '%s\\n' {shlex.quote(answers[command])} {then};;\n"
            scripts[program] = scripts.get(program, "") + case
        for program, cases in scripts.items():
            (folder / program).write_text(f'#!/bin/sh\ncase "$*" in\n{cases}esac\n')
            (folder / program).chmod(0o755)

    return install


@pytest.fixture
def script(tmp_path):
    needs = WorkerRequirements(Store.for_run(tmp_path / "out"), None, 1, 1, "", True)

    def of(kind, own=None, **settings):
        job_class = jobqueue._cluster_class(kind).job_cls
        with dask.config.set({f"jobqueue.{kind}.{k}": v for k, v in (own or {}).items()}):
            options = jobqueue.job_options(ClusterConfig(kind, encrypt=False, **settings), needs)
            del options["scheduler_options"], options["silence_logs"]
            return job_class("tcp://127.0.0.1:1", "w", **options).job_script()

    return of


def showing(kind, state):
    (listing, table), _, (explain, explanation, _) = QUEUES[kind]
    return {listing: table.format(state), explain: explanation}


@pytest.mark.parametrize("kind", QUEUES)
def test_held_jobs_are_told_from_waiting_ones_with_the_schedulers_reason(site, kind):
    _, (waiting, held), (*_, reason) = QUEUES[kind]
    for state in waiting + held:
        site(showing(kind, state))
        (status,) = job_statuses(kind, ["77.0" if kind == "htcondor" else "77"])
        assert status.is_held == (state in held), state
    assert describe_hold(kind, status).endswith(f"{reason}.")


@pytest.mark.parametrize(("kind", "state"), [("sge", "Eqw"), ("htcondor", "H")])
def test_a_first_job_that_cannot_run_stops_the_run_at_once(sweep, site, kind, state):
    site(SUBMISSIONS[kind] | showing(kind, state))
    with pytest.raises(tvsweep.InputError, match=f"Job 77.*held.*{QUEUES[kind][2][2]}"):
        sweep("stripes:8", grid(), f"cluster={kind}", *LOCALLY)


def test_a_job_that_may_yet_be_released_is_waited_for_until_the_timeout(sweep, site):
    site(SUBMISSIONS["pbs"] | showing("pbs", "H"))
    with (
        pytest.warns(RuntimeWarning, match="too many failed attempts"),
        pytest.raises(ConnectionError, match=r"too many failed attempts.*worker_timeout"),
    ):
        sweep("stripes:8", grid(), "cluster=pbs", "cluster.worker_timeout=0.2", *LOCALLY)


@pytest.mark.parametrize(
    ("kind", "program", "printed", "then"),
    [
        ("lsf", "bsub", "big: No such queue. Job not submitted", ">&2; exit 255"),
        ("lsf", "bsub", "Request aborted by esub. Job not submitted", ""),
        ("oar", "oarsub", "There are not enough resources for your request", "; exit 8"),
        ("sge", "qsub", "", "; exit 1"),
    ],
)
@pytest.mark.filterwarnings("ignore:oarnodes")
def test_a_refusal_is_shown_in_the_queues_own_words(sweep, site, kind, program, printed, then):
    site({program: printed}, then)
    with pytest.raises(tvsweep.InputError, match=f"the job: {printed or 'it gave no reason'}. Che"):
        sweep("stripes:8", grid(), f"cluster={kind}", *LOCALLY)


@pytest.mark.parametrize(
    ("kind", "given", "directive"),
    [
        ("lsf", "02:00:00", "#BSUB -W 2:00"),
        ("lsf", "00:59:30", "#BSUB -W 1:00"),
        ("lsf", "1-12:05:00", "#BSUB -W 36:05"),
        ("lsf", "3:30", "#BSUB -W 3:30"),
        ("sge", "1-12:05:00", "#$ -l h_rt=36:05:00"),
        ("pbs", "02:00:00", "#PBS -l walltime=02:00:00"),
        ("slurm", "1-12:05:00", "#SBATCH -t 1-12:05:00"),
    ],
)
def test_the_wall_time_is_written_in_the_queues_own_form(script, site, kind, given, directive):
    assert directive in script(kind, walltime=given).splitlines()


@pytest.mark.parametrize(
    ("columns", "defaults", "asked"),
    [
        (("YES", "NO", "NO"), "# -l h_vmem=1G", "mem_free=8192M"),
        (("YES", "NO", "YES"), "", "mem_free=2048M"),
        (("YES", "NO", "JOB"), "", "mem_free=8192M"),
        (("YES", "YES", "YES"), "", "h_vmem=2560M,mem_free=2048M"),
        (("FORCED", "NO", "NO"), "", "h_vmem=2560M"),
        (("YES", "NO", "NO"), "-l h_rt=600,h_vmem=1G", "h_vmem=2560M"),
    ],
)
def test_grid_engine_is_asked_for_what_its_site_counts(
    script, site, tmp_path, columns, defaults, asked
):
    """Two workers of 4 GiB on four slots. Each also maps 1 GiB that it never touches."""
    site(ENVIRONMENTS | {"qconf -sc": COMPLEXES.format(*columns)})
    (tmp_path / "default/common").mkdir(parents=True)
    (tmp_path / "default/common/sge_request").write_text(defaults)
    lines = script("sge", memory="4GiB", threads=2, workers_per_job=2).splitlines()
    assert {"#$ -pe threaded 4", f"#$ -l {asked}"} <= set(lines)


def test_grid_engine_gets_the_users_own_requests_or_the_usual_ones(script, site):
    assert "-pe" not in script("sge")
    assert "#$ -pe smp 2\n#$ -l mem_free=1024M" in script("sge", threads=2, memory="1GiB")
    site({"qconf -spl": "mpi", "qconf -sp mpi": ENVIRONMENTS["qconf -sp mpi"]})
    with pytest.raises(tvsweep.InputError, match="one host"):
        script("sge", threads=2)
    own = {"resource-spec": "h_vmem=9G", "job-extra-directives": ["-pe mine 2"]}
    requests = re.findall(r"#\$ -(?:pe|l) (.*)", script("sge", own, threads=2))
    assert requests == ["h_vmem=9G", "h_rt=00:30:00", "mine 2"]


def oarnodes(*hosts):
    """A record for each core of each host, which is given by its cores and its properties."""
    return "".join(
        f"network_address : n{host}\nresource_id : {10 * host + core}\nstate : Alive\n"
        f"properties : cpuset={core}, {properties}, host=n{host}\n\n"
        for host, (cores, properties) in enumerate(hosts)
        for core in range(cores)
    )


@pytest.mark.parametrize(
    ("hosts", "cores", "wanted"),
    [
        ([(2, "memcore=2048"), (2, "memcore=8192")], 1, ["memcore>=6144"]),
        ([(8, "mem_core=2048")], 3, ["mem_core>=2048"]),
        ([(8, "gpu_mem=1, mem=16"), (4, "mem=64")], 4, []),
    ],
)
def test_an_oar_job_takes_cores_that_hold_its_memory(script, site, hosts, cores, wanted):
    site({"oarnodes": oarnodes(*hosts)})
    text = script("oar", memory="6GiB")
    assert f"#OAR -l /nodes=1/core={cores}," in text and re.findall("#OAR -p (.*)", text) == wanted
    assert text.rpartition("--nthreads ")[2].startswith("1 ") and "--nworkers" not in text
    assert parse_bytes(re.search(r"--memory-limit (\S+)", text)[1]) == 6 * 2**30


def test_an_oar_site_that_tells_no_memory_costs_a_warning(script, site):
    with pytest.warns(RuntimeWarning, match="memory-per-core-property-name"):
        script("oar")
    assert "#OAR -p ram>=1024" in script(
        "oar", {"memory-per-core-property-name": "ram"}, memory="1GiB"
    )
