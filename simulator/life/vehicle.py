"""One household's car, charger, agent and reader, put together, and the power cuts that strike them."""

from simulator.life.agent_box import AgentBox
from simulator.life.broker import MemoryBroker
from simulator.life.calendar import Calendar, Script
from simulator.life.diary import Diary
from simulator.life.household import Household
from simulator.life.level_reader import LevelReader
from simulator.life.runaway import RunawayGuard
from simulator.life.tally import LifeTally
from simulator.life.true_car import TrueCar
from simulator.life.wallbox import Wallbox
from valleyfill.model.slots import DAY_S, HOUR_S

_BETWEEN_DEATHS_S = 12 * DAY_S
_DEAD_FOR_S = (70.0, 70.0, 70.0, 1200.0, 5 * HOUR_S, 1.2 * DAY_S, 3 * DAY_S)


class LivedVehicle:
    """The things of one household."""

    def __init__(
        self, calendar: Calendar, broker: MemoryBroker, home: Household, tally: LifeTally, every_poll: bool
    ) -> None:
        self._calendar = calendar
        self.home = home
        self.diary = Diary(calendar, home.name)
        self.car = TrueCar(calendar, home.build, calendar.dice(home.name, "level").uniform(0.25, 0.65), self.diary)
        self.box = Wallbox(calendar, self.diary, home.facts, self.car, home.wired_phases, home.volts)
        runaway = RunawayGuard(calendar, self.diary, tally)
        self.agent = AgentBox(calendar, broker, home, self.diary, self.box, runaway, every_poll)
        self.reader = LevelReader(calendar, self.diary, home.reader, self.car, self.box, self.agent)
        calendar.play(self._run_and_die())

    def _run_and_die(self) -> Script:
        calendar = self._calendar
        dice = calendar.dice(self.home.name, "deaths")
        while True:
            self.agent.boot()
            self.reader.on_agent_start()
            yield calendar.now_s + HOUR_S + dice.expovariate(1 / _BETWEEN_DEATHS_S)
            self.diary.note("The agent dies.")
            self.diary.note_upset("the agent died")
            self.agent.die()
            if dice.random() < 0.3:
                self.diary.note("The charger reboots.")
                self.box.reboot()
            dead_s = dice.choice(_DEAD_FOR_S)
            yield calendar.now_s + dead_s
            self.diary.note("The agent starts.", "an agent that was dead" if dead_s > HOUR_S else "a reboot")
